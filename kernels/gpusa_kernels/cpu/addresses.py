"""Calling a kernel from another by its address.

A kernel that is called by name is optimised again as a part of its caller, which for a large one
takes seconds of a first run.
"""

from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic


def address_of(kernel: Any, *examples: Any) -> int:
    """Of the kernel for arguments like these, in this process. Nothing checks a `call` of it."""
    types = tuple(map(numba.typeof, examples))
    kernel.compile(types)
    compiled = kernel.overloads[types]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def caller(result: Any) -> Any:
    """`call(address, arguments)`, for kernels that return this Numba type."""

    def typed(_: Any, address: Any, arguments: Any) -> Any:
        types = tuple(map(numba.types.unliteral, arguments))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention = context.call_conv
            pointer = convention.get_function_type(result, types).as_pointer()
            function, given = builder.inttoptr(values[0], pointer), values[1]
            status, value = convention.call_function(
                builder, function, result, types, cgutils.unpack_tuple(builder, given)
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return result(numba.int64, numba.types.Tuple(types)), generate

    return intrinsic(typed)
