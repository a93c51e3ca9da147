"""Noise, unreliable phase and misplaced echoes, from the scan alone.

The measures work on a sample of voxels, so their cost does not grow with the scan.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.sampling import Voxels, values_at
from qsmprep.core.reliability.phase_error import UNRELIABLE_RADIANS, line_misfit, phase_error
from qsmprep.core.types import Echoes, Grid

Values = NDArray[np.floating[Any]]

_STEPS = np.eye(3, dtype=int)
_FEWEST_VOXELS = 100
_CLEAR_SCORE = 5  # standard errors
_QUARTILE_PER_SIGMA = 0.3186  # the lower quartile of |x| for a standard normal x


def signal_to_noise(echoes: Echoes, voxels: Voxels, grid: Grid) -> float | None:
    """The first echo's median magnitude over its noise, which is measured inside the object.

    Scanners blank or filter the background, and a crop has none. So noise is taken from the
    differences between the corners of small squares; these are two voxels apart, because
    interpolated images have no independent neighbours. Subtracting the second echo, where there
    is one, removes most of the anatomy.
    """
    across, along = (2 * _STEPS[axis] for axis in np.argsort(grid.voxel_mm)[:2])
    voxels = _with_room(voxels, echoes.magnitude.shape[1:], across + along)
    if voxels.shape[1] < _FEWEST_VOXELS:
        return None
    steps = (0 * across, across, along, across + along)
    corners = np.stack([values_at(echoes.magnitude[:2], voxels, step) for step in steps])
    saddle = (corners[0] - corners[1] - corners[2] + corners[3]) / 2
    signal = np.median(corners[0], axis=1)
    noise = saddle[0]
    if len(signal) == 2 and signal[1] > 0:
        ratio = signal[0] / signal[1]
        noise = (saddle[0] - ratio * saddle[1]) / np.hypot(1, ratio)
    # The quietest quarter lies in uniform tissue.
    sigma = np.quantile(np.abs(noise), 0.25) / _QUARTILE_PER_SIGMA
    return float(signal[0] / sigma) if sigma > 0 else None


def unreliable_share(echoes: Echoes, voxels: Voxels) -> float:
    return float(np.mean(phase_error(echoes, voxels) > UNRELIABLE_RADIANS))


def echo_misfit(echoes: Echoes, voxels: Voxels) -> float | None:
    """The median radians by which the echoes miss a straight line in time."""
    return float(np.median(line_misfit(echoes, voxels))) if len(echoes.times_s) > 2 else None


def echo_shift_mm(echoes: Echoes, voxels: Voxels, grid: Grid) -> float | None:
    """The largest displacement between the magnitude images of two successive echoes."""
    shape = echoes.magnitude.shape[1:]
    reach = np.minimum(np.ceil(6 / np.array(grid.voxel_mm)), np.array(shape) // 6).astype(int)
    voxels = _with_room(voxels[:, ::4], shape, reach + 2)
    if len(echoes.times_s) < 2 or voxels.shape[1] < _FEWEST_VOXELS:
        return None
    pairs = (echoes.magnitude[echo : echo + 2] for echo in range(len(echoes.times_s) - 1))
    shifts_mm = np.array([_displacement(pair, voxels, reach) for pair in pairs]) * grid.voxel_mm
    if np.isnan(shifts_mm).all():
        return None
    return float(np.linalg.norm(np.nan_to_num(shifts_mm), axis=1).max())


def _displacement(pair: Values, voxels: Voxels, reach: NDArray[np.int_]) -> Values:
    """Climb the correlation of two images voxel by voxel, and refine the peak by parabolas.

    Intensities correlate over a long way, and lead to the peak. Edges then place it, as they
    change less from echo to echo. Along an axis with no edges to go by, the result is NaN.
    """
    peak, moves = np.zeros(3, int), np.vstack([_STEPS, -_STEPS])
    for feature in (values_at, _edges):
        products = _products(pair, voxels, feature)
        while True:
            here, around = products(peak), np.stack([products(peak + move) for move in moves])
            likeness = around.mean(axis=1)
            better = peak + moves[likeness.argmax()]
            if likeness.max() <= here.mean() or (np.abs(better) > reach).any():
                break
            peak = better
    bends = 2 * here - around[:3] - around[3:]
    bend, error = bends.mean(axis=1), bends.std(axis=1) / np.sqrt(voxels.shape[1])
    slope = (likeness[:3] - likeness[3:]) / 2
    offset = np.divide(slope, bend, out=np.full(3, np.nan), where=bend > _CLEAR_SCORE * error)
    return peak + np.clip(offset, -1, 1)


def _products(
    pair: Values, voxels: Voxels, feature: Callable[..., Values]
) -> Callable[[NDArray[np.int_]], Values]:
    """From a step between the images to each voxel's part in their correlation."""

    def standardised(image: int, step: Any = (0, 0, 0)) -> Values:
        values = feature(pair[image : image + 1], voxels, step)
        return (values - values.mean()) / (values.std() or 1)

    first, second = standardised(0), standardised(1)
    # Each image moves in turn, so that the mask's lopsided edge favours no direction.
    return lambda step: (first * standardised(1, step) + second * standardised(0, -step)).sum(0)


def _edges(image: Values, voxels: Voxels, step: Any) -> Values:
    return np.vstack(
        [values_at(image, voxels, step + s) - values_at(image, voxels, step - s) for s in _STEPS]
    )


def _with_room(voxels: Voxels, shape: tuple[int, ...], room: NDArray[np.int_]) -> Voxels:
    """The voxels that lie at least ``room`` from the volume's faces."""
    return voxels[:, ((room <= voxels.T) & (shape - room > voxels.T)).all(axis=1)]
