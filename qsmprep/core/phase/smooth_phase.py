"""The smooth part of a noisy, wrapped phase map, such as the phase of the coils."""

import numpy as np

from qsmprep.core.phase.wrapped import angle, wrap
from qsmprep.core.smoothing import Lattice, Positions
from qsmprep.core.types import Volume

# One filter flattens curvature, and leaves a bias that no background removal can take out.
# Each further pass smooths what is left over and adds it (Tukey's twicing).
_FURTHER_PASSES = 2


def smooth_phase(phase: Volume, weights: Volume, positions: Positions, sigma_mm: float) -> Volume:
    """A weighted Gaussian mean of the phase at each voxel.

    The mean is of complex numbers, so the phase may wrap and may hold open-ended fringe lines.
    The result is right up to whole turns.
    """
    lattice = Lattice(positions, sigma_mm)
    slopes = _mean_slopes(phase, weights, positions)
    level = phase - _ramp(slopes, positions)
    sine, cosine = lattice.gather(weights * np.sin(level)), lattice.gather(weights * np.cos(level))
    total = lattice.gather(weights)
    total += np.float32(1e-6 * total.max() + 1e-30)
    sine /= total
    cosine /= total
    smooth = angle(lattice.spread(sine), lattice.spread(cosine))
    level -= smooth
    # The sine is the residual itself where that is small, and bounds the pull of outliers.
    left_over = np.sin(level, out=level)
    correction = lattice.gather(weights * left_over) / total
    for _ in range(_FURTHER_PASSES - 1):
        correction += lattice.gather(weights * (left_over - lattice.spread(correction))) / total
    smooth += lattice.spread(correction)
    smooth += _ramp(slopes, positions)
    return smooth


def _mean_slopes(phase: Volume, weights: Volume, positions: Positions) -> list[float]:
    """Radians per millimetre along each axis. An echo off the centre of k-space gives a steep
    ramp, under which a complex mean would cancel."""
    slopes = []
    for axis, along in enumerate(positions):
        lines, trust = (np.moveaxis(v, axis, 0)[:, ::4, ::4] for v in (phase, weights))
        steps, pairs = wrap(lines[1:] - lines[:-1]), np.minimum(trust[1:], trust[:-1])
        mean_step = np.arctan2((pairs * np.sin(steps)).sum(), (pairs * np.cos(steps)).sum())
        slopes.append(float(mean_step / (along[1] - along[0])) if len(along) > 1 else 0.0)
    return slopes


def _ramp(slopes: list[float], positions: Positions) -> Volume:
    first, second, third = (
        (slope * along).astype(np.float32) for slope, along in zip(slopes, positions, strict=True)
    )
    return first[:, None, None] + (second[:, None] + third)
