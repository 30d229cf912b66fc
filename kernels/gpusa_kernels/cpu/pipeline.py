"""Numba's compiler, less the work that our kernels do not need.

This and `linking` lean on Numba's private names, so `jit` imports them only for the releases that
they were tested with.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from numba.core import types
from numba.core.compiler import Compiler
from numba.core.types.misc import unliteral

from gpusa_kernels.cpu.linking import Library

UNUSED_PASS = "nopython_rewrites"  # it fuses array expressions, and the hot code is plain loops


class Pipeline(Compiler):
    def define_pipelines(self) -> Any:
        (manager,) = super().define_pipelines()
        manager.passes = [pair for pair in manager.passes if pair[0].name() != UNUSED_PASS]
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        """Numba holds its compiler's lock, so no other thread's code is compiled meanwhile."""
        codegen, typing = self.state.targetctx.codegen(), self.state.typingctx
        if codegen._library_class is Library:  # a kernel is being compiled that calls this one
            return super().compile_extra(function)
        with (
            _replaced(codegen, "_library_class", Library),
            _replaced(typing, "resolve_function_type", _sparing(typing.resolve_function_type)),
        ):
            return _in_a_roomy_frame(super().compile_extra, function)


def _in_a_roomy_frame(work: Any, argument: Any) -> Any:
    """CPython maps memory for frames 16 KiB at a time, and frees it on each return past the edge.
    A compiler's recursion crosses edges all the time; under one huge frame it has room to spare."""
    return work(argument)


_in_a_roomy_frame.__code__ = _in_a_roomy_frame.__code__.replace(co_stacksize=(1 << 16) + 1)


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Hides an attribute of the owner's class."""
    setattr(owner, name, value)
    try:
        yield
    finally:
        delattr(owner, name)


def _sparing(resolve: Any) -> Any:
    """Types each operator once, and compiles a kernel for no constant among its arguments."""
    operator_type = functools.cache(lambda function, arguments: resolve(function, arguments, {}))

    def call_type(function: Any, arguments: Any, keywords: Any) -> Any:
        if isinstance(function, types.Dispatcher):
            arguments = tuple(map(unliteral, arguments))
        elif _is_operator(function) and not keywords:
            return operator_type(function, tuple(arguments))
        return resolve(function, arguments, keywords)

    return call_type


def _is_operator(function: Any) -> bool:
    known = function.typing_key if isinstance(function, types.Function) else function
    return getattr(known, "__module__", "") == "_operator"
