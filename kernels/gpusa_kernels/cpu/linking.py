"""Optimise a kernel once, as a whole.

Numba optimises every function that a kernel calls and makes machine code of it, and then does both
again in each caller. Only the outermost copy is ever run, and the rest is a third of the time.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary

_FUNCTION, _WRAPPER = "_ZN", "_ZN7cpython"  # how their symbols begin


class Library(JITCodeLibrary):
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

    def finalize(self) -> None:
        if self._linked_only:
            self._finalized = True
        else:
            super().finalize()

    def _get_module_for_linking(self) -> Any:
        """Each callee is linked here once, and not also into every function on the way to it."""
        if not self._linked_only:
            return super()._get_module_for_linking()
        module, *parts = map(JITCodeLibrary._get_module_for_linking, _callers_first(self))
        module = module.clone()
        for part in parts:
            module.link_in(part, preserve=True)
        return module


def _callers_first(root: Library) -> list[Any]:
    """The linker drops a function that nothing calls yet."""
    done: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library not in done:
            if isinstance(library, Library) and library._linked_only:
                for callee in library._linking_libraries:
                    visit(callee)
            done[library] = None

    visit(root)
    return list(reversed(done))
