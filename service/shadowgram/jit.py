"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

P = ParamSpec("P")
R = TypeVar("R")

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_INNER_OPTIONS = {"no_cpython_wrapper": True, "_nrt": False, **_OPTIONS}


class _SealedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Machine code that calls its own copies of other kernels.

    Otherwise it calls whichever copy was loaded first. Copies sum in different orders, so the process that
    compiled a kernel would differ in the last digit from one that read it from disk.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and __package__ in function.name:
                function.linkage = "internal"


class _SealingCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., object]) -> Any:
        self.state.library = _SealedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _LightCache(FunctionCache):  # type: ignore[misc]
    """numba's own loads all that a compiler needs first, which takes 0.3 s and 15 MB."""

    def load_overload(self, signature: object, context: object) -> Any:
        rtsys.initialize(context)
        return self._load_overload(signature, context)


class _DispensableCache(NullCache):  # type: ignore[misc]
    """numba's cache, which costs only a compilation if it is damaged, full or has no writable folder."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function

    @cached_property
    def _files(self) -> Any:
        try:
            return _LightCache(self._function)
        except (RuntimeError, OSError):
            return NullCache()

    @property
    def cache_path(self) -> Any:
        return self._files.cache_path

    def load_overload(self, signature: object, context: object) -> Any:
        try:
            return self._files.load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):  # saving reads the index too
            self._files.save_overload(signature, compiled)

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()


def _kept_on_disk(function: Callable[P, R], **options: bool) -> Callable[P, R]:
    dispatcher = numba.njit(nogil=True, pipeline_class=_SealingCompiler, **options, **_OPTIONS)(function)
    dispatcher._cache = _DispensableCache(function)  # where cache=True would put numba's own
    return cast("Callable[P, R]", dispatcher)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on first use and keep the result on disk. Other threads run while it does."""
    return _kept_on_disk(function)


def bare_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Like `kernel`, for a function that makes no array. It counts no references, which slow inner loops."""
    return _kept_on_disk(function, _nrt=False)


def inner_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Like `bare_kernel`, for a function that only kernels call. It compiles sooner."""
    return cast("Callable[P, R]", numba.njit(**_INNER_OPTIONS)(function))


def inlined_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Like `inner_kernel`, for a function that does less work than passing its arrays would."""
    return cast("Callable[P, R]", numba.njit(forceinline=True, **_INNER_OPTIONS)(function))
