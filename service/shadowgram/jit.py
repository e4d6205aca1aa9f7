"""How kernels are compiled."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba

P = ParamSpec("P")
R = TypeVar("R")

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_INNER_OPTIONS = {"no_cpython_wrapper": True, "_nrt": False, **_OPTIONS}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on first use and keep the result on disk. Other threads run while it does."""
    return cast("Callable[P, R]", numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def bare_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Like `kernel`, for a function that makes no array. It counts no references, which slow inner loops."""
    return cast("Callable[P, R]", numba.njit(cache=True, nogil=True, _nrt=False, **_OPTIONS)(function))


def inner_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Like `bare_kernel`, for a function that only kernels call. It compiles sooner."""
    return cast("Callable[P, R]", numba.njit(**_INNER_OPTIONS)(function))


def inlined_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Like `inner_kernel`, for a function that does less work than passing its arrays would."""
    return cast("Callable[P, R]", numba.njit(forceinline=True, **_INNER_OPTIONS)(function))
