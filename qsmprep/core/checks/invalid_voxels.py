"""Voxels whose values mean nothing. They get magnitude 0, and with it no weight."""

import numpy as np

from qsmprep.core.numerics.sampling import lattice
from qsmprep.core.tissue import signal_level
from qsmprep.core.types import Mask, Volume
from qsmprep.errors import InputError

_LEAST_FILLED_SHARE = 0.005  # twenty times what one code of 4,096 gets by chance


def clear_bad_magnitudes(magnitude: Volume, name: str) -> int:
    """Set negative and non-finite values to 0, in place, and count them."""
    if magnitude.min() >= 0 and magnitude.max() < np.inf:
        return 0
    sample = np.nan_to_num(magnitude[lattice(magnitude.shape)], posinf=0, neginf=0)
    # Overflow makes few negatives, and interpolation makes small ones.
    if np.mean(sample < -0.2 * signal_level(np.maximum(sample, 0))) > 0.05:
        raise InputError(
            f"{name} is negative in {np.mean(sample < 0):.0%} of its voxels, so it is no "
            "magnitude. Check that it is not the phase or the real part, and its scl_slope."
        )
    bad = ~((magnitude >= 0) & (magnitude < np.inf))
    magnitude[bad] = 0
    return int(np.count_nonzero(bad))


def clear_non_finite(phase: Volume, magnitude: Volume) -> int:
    """Set both to 0 where the phase is not finite, in place, and count those voxels."""
    if np.isfinite(phase.sum()):
        return 0
    bad = ~np.isfinite(phase)
    phase[bad] = magnitude[bad] = 0
    return int(np.count_nonzero(bad))


def find_filled(stored: Volume, code: float, magnitude: Volume | None) -> Mask | None:
    """Where a scanner has filled the phase with one code, if it has.

    Give the magnitude if the code could be a true phase of a uniform object, as 0 can; then only
    a dark region counts as filled.
    """
    picks = lattice(stored.shape)
    sampled = stored[picks] == code
    if sampled.mean() < _LEAST_FILLED_SHARE:
        return None
    if magnitude is not None:
        bright = magnitude[picks][sampled] > 0.5 * signal_level(magnitude)
        if bright.mean() > 0.1:
            return None
    at_code = stored == code
    # A lone voxel at the code is tissue that happens to have that phase.
    filled = np.zeros_like(at_code)
    for axis in range(3):
        here, marks = np.moveaxis(at_code, axis, 0), np.moveaxis(filled, axis, 0)
        pairs = here[1:] & here[:-1]
        marks[1:] |= pairs
        marks[:-1] |= pairs
    return filled
