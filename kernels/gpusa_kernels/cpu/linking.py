"""Optimise a kernel once, as a whole.

Numba optimises every function that a kernel calls and makes machine code of it, and then does both
again in each caller. Only the outermost copy is ever run, and the rest is a third of the time.
This leans on Numba's private names, so `jit` imports it only for the releases it was tested with.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_FUNCTION, _WRAPPER = "_ZN", "_ZN7cpython"  # how their symbols begin


class _Library(JITCodeLibrary):
    """One function and all that it calls."""

    _function = _wrapped = False  # it is not Numba's runtime; Python can call it

    @property
    def _linked_only(self) -> bool:
        return self._function and not self._wrapped

    @property
    def codegen(self) -> Any:
        return self if self._linked_only else self._codegen

    def set_env(self, name: str, env: Any) -> None:
        """Stands in for the code generator's, where there is no machine code to tell."""

    def _optimize_functions(self, module: Any) -> None:
        """Only tidies, so that there is less to link."""
        module.data_layout = self._codegen._data_layout
        names = [function.name for function in module.functions if not function.is_declaration]
        self._function |= any(name.startswith(_FUNCTION) for name in names)
        self._wrapped |= any(name.startswith(_WRAPPER) for name in names)
        manager = llvm.create_new_module_pass_manager()
        manager.add_sroa_pass()
        manager.add_simplify_cfg_pass()
        manager.add_dead_code_elimination_pass()
        manager.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        if not self._linked_only:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._linked_only:
            self._finalized = True
        else:
            super()._finalize_final_module()


class Whole(Compiler):
    def compile_extra(self, function: Any) -> Any:
        """Numba holds its compiler's lock, so no other thread's code is compiled meanwhile."""
        codegen = self.state.targetctx.codegen()
        usual, codegen._library_class = codegen._library_class, _Library
        try:
            return super().compile_extra(function)
        finally:
            codegen._library_class = usual
