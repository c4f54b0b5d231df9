"""The decorators that compile every kernel: no GIL, IEEE division, and a cache that any edit invalidates."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import Linkage
from numba.core import codegen, compiler

Function = TypeVar("Function", bound=Callable[..., Any])
_config: Any = numba.config  # its attributes are made at run time


def _cache_folder() -> str:
    # numba checks only a kernel's own file, and would miss a change to a kernel that it calls.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    root = _config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(root, "dtc", hashlib.sha256(sources).hexdigest()[:16])


_CACHE_FOLDER = _cache_folder()
_REGROUPING = {"reassoc", "contract", "nsz"}


class _PrivateCallees(codegen.JITCodeLibrary):
    """A code library that keeps a kernel's copies of the kernels that it calls private to it.

    Each copy is optimised again with its caller, so copies may round differently. numba gives them all one name and
    runs whichever was loaded first. Results would then depend on whether a process compiled its kernels or found them
    in the cache.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = Linkage.internal


class _Compiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PrivateCallees(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": _Compiler}
    previous, _config.CACHE_DIR = _config.CACHE_DIR, _CACHE_FOLDER
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write: compile in every process
        return cast(Function, numba.njit(**options)(function))
    finally:
        _config.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    """Compile a function with strict floating-point arithmetic."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile a function whose sums may be regrouped for SIMD. The grouping is fixed for one kind of CPU."""
    return _compile(function, fastmath=_REGROUPING)


def leaf_kernel(function: Function) -> Function:
    """Compile a vector kernel that allocates no array, without the reference counting that slows a hot loop."""
    return _compile(function, fastmath=_REGROUPING, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a scalar function that vectorises inside its caller's loop and keeps its own order of operations."""
    return _compile(function, fastmath={"contract"}, forceinline=True)
