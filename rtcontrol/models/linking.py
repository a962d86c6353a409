"""Optimising compiled code once, in the entry point that uses it.

By itself numba optimises each function and makes its machine code, and does both again in every caller, at every depth.
That took most of the time of compiling. Here a function stays as plain LLVM code until its address is asked for.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

_WRAPPERS = "_ZN7cpython", "cfunc."  # how the names begin by which Python and C call a function


class _Engine:
    """Stands for numba's, which would write a function's environment to machine code that does not exist yet."""

    def __init__(self, environments: dict[str, Any]) -> None:
        self.set_env = environments.__setitem__


class _Lazy(JITCodeLibrary):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._is_built, self._environments = False, dict[str, Any]()

    @property
    def codegen(self) -> Any:
        return self._codegen if self._is_built else _Engine(self._environments)

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        self._final_module.link_in(module)

    def _set_compiled_object(self, code: bytes) -> None:
        """It has come from the cache."""
        super()._set_compiled_object(code)
        self._is_built = True

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        if not self._is_built and name.startswith(_WRAPPERS) and name in _defined(self._final_module):
            self._build()
        return int(super().get_pointer_to_function(name)) if self._is_built else 0

    def _callees(self, found: dict[Any, None]) -> dict[Any, None]:
        for library in self._linking_libraries:
            if library not in found:
                found[library] = None
                if _is_plain(library):
                    library._callees(found)
        return found

    def _link(self, module: Any) -> None:
        own = _defined(module)
        for library in self._callees({}):
            module.link_in(library._final_module if _is_plain(library) else library._get_module_for_linking(), True)
        for name in _defined(module) - own:  # so that what has been inlined everywhere is dropped
            if (function := module.get_function(name)).linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"

    def _build(self) -> None:
        self._link(self._final_module)
        self._optimize_final_module()
        self._finalize_final_module()
        self._is_built = True
        for library in (self, *filter(_is_plain, self._callees({}))):
            for name, environment in library._environments.items():
                if self._codegen._engine.is_symbol_defined(name):
                    self._codegen.set_env(name, environment)

    def _get_module_for_linking(self) -> Any:
        """For code that is not ours, which may share numba's own functions with us."""
        if self._is_built:
            return super()._get_module_for_linking()
        self._link(module := self._final_module.clone())
        for name in _defined(self._final_module):
            if (function := module.get_function(name)).linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        return module


def _is_plain(library: Any) -> bool:
    return isinstance(library, _Lazy) and not library._is_built


def _defined(module: Any) -> set[str]:
    return {function.name for function in module.functions if not function.is_declaration}


@contextlib.contextmanager
def lazily() -> Iterator[None]:
    """Whatever is compiled in this block. The garbage collector rests too, since compiling makes many objects."""
    codegen = cpu_target.target_context.codegen()
    with global_compiler_lock, contextlib.ExitStack() as undo:
        if gc.isenabled():
            gc.disable()
            undo.callback(gc.enable)
        undo.callback(setattr, codegen, "create_library", codegen.create_library)
        codegen.create_library = lambda name: _Lazy(codegen, name)
        yield
