"""The one way that voxel loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# All of LLVM's fast-math flags but those that assume away NaN and infinity.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop on first use and cache it. It releases the GIL, for ``over_slabs``."""
    return numba.njit(loop, cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
