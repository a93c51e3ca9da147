"""All echoes as one phase image without the coil phase, for methods that follow no path."""

from typing import NamedTuple

import numpy as np

from qsmprep.core.numerics.boxes import extent
from qsmprep.core.numerics.smoothing import centres_mm
from qsmprep.core.phase.gaps import fill_gaps
from qsmprep.core.phase.laplacian import unwrap_laplacian
from qsmprep.core.phase.noise import field_weights
from qsmprep.core.phase.smooth_phase import smooth_phase
from qsmprep.core.phase.wrapped import echoes_in, wrap, wrapping_rate
from qsmprep.core.types import Echoes, Estimate, Grid, Mask, Volume
from qsmprep.errors import InputError

_COIL_SMOOTHING_MM = 4.0
_FLAT_RAD = 0.01


class CombinedPhase(NamedTuple):
    wrapped: Volume  # as measured, so that a method meets every wrap and fringe line itself
    continuous: Volume  # the same phase by Laplacian unwrapping
    radians_per_ppm: float


def laplacian_field(echoes: Echoes, mask: Mask, grid: Grid) -> Estimate:
    """Unwrap the phase by inverting its Laplacian (Schofield and Zhu 2003).

    The result is always continuous. Around an open-ended fringe line it is smoothly wrong,
    where a path would leave a step of one turn.
    """
    combined = combine_echoes(echoes, mask, grid)
    field = combined.continuous / np.float32(combined.radians_per_ppm)
    return Estimate(field, mask, field_weights(echoes, mask, grid))


def first_difference(echoes: Echoes) -> tuple[Volume, float]:
    """The wrapped phase gained by the second echo, or the only echo's, and its radians per ppm."""
    first, *later = echoes.phase[:2]
    return wrap(later[0] - first) if later else first, wrapping_rate(echoes)


def combined_phase(echoes: Echoes, mask: Mask, grid: Grid) -> tuple[Volume, float]:
    """The wrapped ``combine_echoes`` and its radians per ppm, with no work where none is needed."""
    if len(echoes.times_s) == 1 and echoes.magnitude[0][mask].all():
        phase, rate = first_difference(echoes)
        return wrap(phase) * mask, rate
    combined = combine_echoes(echoes, mask, grid)
    return combined.wrapped, combined.radians_per_ppm


def combine_echoes(echoes: Echoes, mask: Mask, grid: Grid) -> CombinedPhase:
    """The phase gained from the first echo to the second, with the low noise of all echoes.

    It wraps as little as any phase of the scan, and holds no coil phase. One echo is taken as it
    is. Voxels without signal are filled from their neighbours.
    """
    box = extent(mask)
    cropped = echoes_in(echoes, box)
    known = mask[box] & (cropped.magnitude[:2] > 0).all(axis=0)
    if not known.any():
        raise InputError("The magnitude is 0 throughout the mask. Check that they belong together.")
    measured, rate = first_difference(cropped)
    continuous = unwrap_laplacian(measured, known)
    remainder = (measured - continuous) * known
    if len(echoes.times_s) > 1:
        continuous = _refine(continuous / np.float32(rate), cropped, known, grid) * np.float32(rate)
    fill_gaps(continuous, known, mask[box] & ~known, grid)
    volumes = np.zeros((2, *mask.shape), np.float32)
    volumes[0][box], volumes[1][box] = wrap(continuous + remainder), continuous
    volumes *= mask
    return CombinedPhase(volumes[0], volumes[1], rate)


def _refine(field: Volume, echoes: Echoes, known: Mask, grid: Grid) -> Volume:
    """Correct a continuous field by each echo in turn: recursive least squares in each voxel.

    What an echo has beyond the field's phase is smooth but for noise, be it the coil phase, an
    eddy current or an error in unwrapping. Only the rest corrects the field, so none of those
    reaches it, and each echo is unwrapped in time by all that came before.
    """
    positions = centres_mm(known.shape, grid.voxel_mm)
    rates = echoes.radians_per_ppm.astype(np.float32)
    if np.ptp(echoes.phase[0][known]) < _FLAT_RAD:
        rates -= rates[0]  # as after coil combination, which subtracts the first echo from all
    scale = known / np.float32(echoes.magnitude[0].max())
    tiny = np.float32(1e-20)
    # The first difference holds no news once its two echoes are in. It only steadies the start.
    precision = np.square(echoes.magnitude[1] * scale * (rates[1] - rates[0]) / 2) + tiny
    for magnitude, phase, rate in zip(echoes.magnitude, echoes.phase, rates, strict=True):
        weights = np.square(magnitude * scale)
        beyond = phase - rate * field
        beyond -= smooth_phase(beyond, weights, positions, _COIL_SMOOTHING_MM)
        weights *= rate
        precision += weights * rate
        field += weights * wrap(beyond) / precision
    return field
