"""The decay of the magnitude from echo to echo: R2* and T2*."""

from typing import Annotated

import numpy as np

from qsmprep.core.contrasts.dephasing import Slices, attenuation, frequency_spread_hz, measure_width
from qsmprep.core.numerics.blocks import over_blocks
from qsmprep.core.numerics.boxes import extent
from qsmprep.core.numerics.morphology import VOXELS, erode
from qsmprep.core.numerics.sampling import thinning
from qsmprep.core.phase.noise import noise_sd
from qsmprep.core.phase.wrapped import echoes_in
from qsmprep.core.ranges import Range
from qsmprep.core.types import Echoes, Estimate, Mask, Volume
from qsmprep.errors import InputError

LONGEST_T2STAR_S = 1.0
# Above 0, so that a voxel without measurable decay differs from one without a value.
_LOWEST_R2STAR = 0.01
# No decay is measurable that leaves less than exp(−this) of one echo at the next.
_DEEPEST_DECAY = 6.0
# Where the last echo is this far above the noise, the log-linear fit needs no improving.
_CLEAR_SNR = 8.0
_STEPS_NEAR_THE_FLOOR = 4
_BLOCK_VOXELS = 40_000  # with all their echoes, they stay in the cache
_SAMPLES_FOR_WIDTH = 150_000  # few of them lie in a steep field
# The field is steepest at the surface, where bone, fluid and ringing bend the decay too. They would
# pass for a wider voxel. On simulated heads the width falls up to this depth, and no further.
_RIM_VOXELS = 3
_FITTED = "R2* was fitted as one exponential decay of the magnitude above its noise floor"


def fit_r2star(
    echoes: Echoes,
    mask: Mask,
    slices: Slices | None = None,
    *,
    correct_dephasing: bool = True,
    dephasing_width: Annotated[float, Range(at_least=0, at_most=3)] | None = None,
) -> Estimate:
    """R2* in 1/s from one exponential in each voxel; 0 outside the mask and without signal.

    Noise lifts a magnitude that has decayed, so a plain fit is too low in veins and iron. The
    squared magnitude is lifted by exactly 2σ² (Miller and Joseph 1993), so that is subtracted and
    the squares are fitted, each by its variance, starting from a weighted log-linear fit.
    ``slices`` marks a 2D scan.

    Parameters
    ----------
    correct_dephasing
        Allow for the signal that the total field's gradient takes from each voxel. Without this,
        R2* is too high near air.
    dephasing_width
        The width over which a voxel dephases, in voxels: 1 for a box, and 0 for a 3D scan without
        a k-space filter. Unless set, it is measured from the echoes, away from the surface.
    """
    if len(echoes.times_s) < 2:
        raise InputError("R2* needs two or more echoes, and this scan has one.")
    r2star = np.zeros(mask.shape, np.float32)
    has_value = mask & (echoes.magnitude[0] > 0) & (echoes.magnitude[1] > 0)
    if not has_value.any():
        return _estimate(r2star, has_value, {"dephasing_correction": "none"}, _FITTED)
    box = extent(has_value)
    echoes, usable = echoes_in(echoes, box), has_value[box]
    noise = np.float32(noise_sd(echoes, usable))
    times_s = np.array(echoes.times_s, np.float32)[:, None]

    def snr_in(part: slice | tuple[slice, ...], where: Mask) -> Volume:
        return np.stack([echo[part][where[part]] for echo in echoes.magnitude]) / noise

    if correct_dephasing:
        spread_hz = frequency_spread_hz(echoes, slices)
        deep = erode(usable, VOXELS, _RIM_VOXELS, at_faces=False)
        some = thinning(deep, _SAMPLES_FOR_WIDTH)
        sample = (snr_in(some, deep), spread_hz[some][deep[some]], times_s, slices is not None)
        width = measure_width(*sample) if dephasing_width is None else dephasing_width

    def fit_block(block: slice) -> None:
        snr = snr_in(block, usable)
        if correct_dephasing:
            left, trust = attenuation(spread_hz[block][usable[block]], width, times_s)
        else:
            left = trust = np.ones_like(snr)
        r2star[box][block][usable[block]] = _fit_decay(snr, left, trust, times_s - times_s[0])

    over_blocks(fit_block, usable.shape, _BLOCK_VOXELS)
    if not correct_dephasing:
        sentence = f"{_FITTED}, without correction for the field's gradient"
        return _estimate(
            r2star, has_value, {"dephasing_correction": "none"}, sentence, "miller1993"
        )
    found = {"dephasing_correction": "2D" if slices else "3D", "dephasing_width": width}
    sentence = (
        f"{_FITTED}, allowing for dephasing by the gradient of the total field across "
        f"each {'slice and ' if slices else ''}voxel"
    )
    return _estimate(r2star, has_value, found, sentence, "miller1993", "fernandezseara2000")


def _estimate(r2star: Volume, mask: Mask, found: dict, sentence: str, *cited: str) -> Estimate:
    return Estimate(r2star, mask, None, found, {"t2star": t2star_s(r2star)}, (), sentence, cited)


def t2star_s(r2star: Volume) -> Volume:
    """1 / R2*, at most ``LONGEST_T2STAR_S``; 0 where R2* has no value."""
    bounded = np.fmax(r2star, np.float32(1 / LONGEST_T2STAR_S))
    return np.divide(r2star > 0, bounded, out=bounded)


def _fit_decay(snr: Volume, left: Volume, trust: Volume, times_s: Volume) -> Volume:
    """``left`` is the share of the power that dephasing leaves, and ``trust`` a further weight."""
    power = np.square(snr)
    floored = np.maximum(power - 2, np.float32(0.1))
    start, rate = _line(np.log(floored / left), floored * trust, times_s)
    faint = np.flatnonzero(snr[-1] < _CLEAR_SNR)
    line = (start[faint], rate[faint])
    power, left, trust = (values.take(faint, axis=1) for values in (power, left, trust))
    trust *= power > 0  # a magnitude of exactly 0 marks a missing value
    for _ in range(_STEPS_NEAR_THE_FLOOR):
        line = _improve(*line, power, left, trust, times_s)
    rate[faint] = line[1]
    return np.clip(rate / 2, _LOWEST_R2STAR, _DEEPEST_DECAY / times_s[1, 0])


def _improve(
    start: Volume, rate: Volume, power: Volume, left: Volume, trust: Volume, times_s: Volume
) -> tuple[Volume, Volume]:
    """One step of Fisher scoring for the logarithm of the first echo's power, and its rate."""
    model = np.exp(np.clip(start - rate * times_s, -8, 30)) * left
    # A power's variance is 4 (model + 1). Bounding the misfit keeps the step from overshooting.
    misfit = np.clip((power - 2) / model - 1, -3, 3)
    start_step, rate_step = _line(misfit, model * (model / (model + 1)) * trust, times_s)
    return start + start_step, rate + rate_step


def _line(values: Volume, weights: Volume, times_s: Volume) -> tuple[Volume, Volume]:
    """The value at time 0 and the rate of fall of each column's weighted straight line."""
    total = weights.sum(axis=0)
    mean_time = (weights * times_s).sum(axis=0) / total
    mean_value = (weights * values).sum(axis=0) / total
    offsets = times_s - mean_time
    weighted = weights * offsets
    rate = (weighted * (mean_value - values)).sum(axis=0) / (weighted * offsets).sum(axis=0)
    return mean_value + rate * mean_time, rate
