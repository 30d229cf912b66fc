"""Load a kernel from Numba's cache without importing the compiler.

Before it looks in the cache, Numba imports and registers all that it could compile, which takes a
third as long as importing torch. Machine code needs only the runtime, and a compilation that
follows a miss registers the rest itself. Like `pipeline`, this leans on private names.
"""

from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
