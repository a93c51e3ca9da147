"""The Laplacian of the field straight from wrapped phase, for the differential method."""

from itertools import combinations

import numpy as np

from qsmprep.core.phase.wrapped import wrap, wrapping_rate
from qsmprep.core.types import Echoes, Grid, Mask, Volume

# A turn lost in a late echo alone bends the fitted slope by less than a whole turn.
_LARGEST_CIRCULATION_RAD = 1.0
_FAINTEST_POWER = 1e-8  # of the brightest voxel's; keeps the fit finite where there is no signal


def field_laplacian(echoes: Echoes, grid: Grid) -> tuple[Volume, Mask]:
    """The field's seven-point Laplacian in ppm/mm², and the voxels beside a residue.

    A residue is a square of voxels whose steps do not add up to 0: one of them lost a turn.
    Neither result means anything on the faces of the volume.
    """
    steps = [_field_steps(echoes, axis) for axis in range(3)]
    laplacian = np.zeros(echoes.phase.shape[1:], np.float32)
    for axis, size in enumerate(grid.voxel_mm):
        laplacian[_along(axis, slice(1, -1))] += np.diff(steps[axis], axis=axis) / size**2
    residues = np.zeros(laplacian.shape, bool)
    for axis, other in combinations(range(3), 2):
        circulation = np.diff(steps[axis], axis=other) - np.diff(steps[other], axis=axis)
        broken = np.abs(circulation) > _LARGEST_CIRCULATION_RAD / wrapping_rate(echoes)
        for first in (slice(-1), slice(1, None)):
            for second in (slice(-1), slice(1, None)):
                residues[_along(axis, first)][_along(other, second)] |= broken
    return laplacian, residues


def slope_weights(echoes: Echoes) -> Volume:
    """1 / the noise of a field that is fitted with an intercept, up to a factor."""
    if len(echoes.times_s) == 1:
        return echoes.magnitude[0]
    brightest = float(echoes.magnitude.max())
    total, mean_time, spread = np.zeros((3, *echoes.phase.shape[1:]), np.float32)
    for magnitude, time in zip(echoes.magnitude, echoes.times_s, strict=True):
        power = np.square(magnitude / brightest)
        later, share = float(time) - mean_time, power / (total + power + _FAINTEST_POWER)
        spread += total * share * np.square(later)
        mean_time += share * later
        total += power
    return np.sqrt(spread)


def _field_steps(echoes: Echoes, axis: int) -> Volume:
    """The field's change from each voxel to the next, in ppm.

    It is the slope of a weighted line through the echoes' phase differences, whose intercept
    takes up the coil's phase. The line is updated echo by echo, and each difference is taken
    within half a turn of what the earlier ones predict.
    """
    rates = echoes.radians_per_ppm.tolist()
    if len(rates) == 1:
        return wrap(np.diff(echoes.phase[0], axis=axis)) / rates[0]
    behind, ahead = _along(axis, slice(-1)), _along(axis, slice(1, None))
    brightest = float(echoes.magnitude.max())
    slope = np.zeros(echoes.phase[0][ahead].shape, np.float32)
    total, mean_rate, mean_step, spread, covariance = np.zeros((5, *slope.shape), np.float32)
    for echo, (magnitude, phase) in enumerate(zip(echoes.magnitude, echoes.phase, strict=True)):
        variance = 1 / (np.square(magnitude / brightest) + _FAINTEST_POWER)
        weight = 1 / (variance[behind] + variance[ahead])
        later = rates[echo] - mean_rate
        rise = slope * later
        rise += wrap(phase[ahead] - phase[behind] - mean_step - rise)
        share = weight / (total + weight)
        leverage = total * share * later
        spread += leverage * later
        covariance += leverage * rise
        mean_rate += share * later
        mean_step += share * rise
        total += weight
        if echo > 0:
            np.divide(covariance, spread, out=slope)
    return slope


def _along(axis: int, span: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, span)
