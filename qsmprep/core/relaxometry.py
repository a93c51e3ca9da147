"""The decay of the magnitude from echo to echo: R2* and T2*."""

import numpy as np

from qsmprep.core.phase.noise import noise_sd
from qsmprep.core.threads import thread_map
from qsmprep.core.types import Echoes, Mask, Volume
from qsmprep.errors import InputError

LONGEST_T2STAR_S = 1.0
# Above 0, so that a voxel without measurable decay differs from one without a value.
_LOWEST_R2STAR = 0.01
# No decay is measurable that leaves less than exp(−this) of one echo at the next.
_DEEPEST_DECAY = 6.0
# Where the last echo is this far above the noise, one step of the fit has converged.
_CLEAR_SNR = 5.0
_STEPS_NEAR_THE_FLOOR = 4


def fit_r2star(echoes: Echoes, mask: Mask) -> Volume:
    """R2* in 1/s from one exponential in each voxel; 0 outside the mask and without signal.

    Noise lifts a magnitude that has decayed, so a plain fit is too low in veins and iron. The
    squared magnitude is lifted by exactly 2σ² (Miller and Joseph 1993), so that is subtracted and
    the squares are fitted, each by its variance, starting from a weighted log-linear fit.
    """
    if len(echoes.times_s) < 2:
        raise InputError("R2* needs two or more echoes, and this scan has one.")
    r2star = np.zeros(mask.shape, np.float32)
    usable = mask & (echoes.magnitude[0] > 0)
    if not usable.any():
        return r2star
    noise = np.float32(noise_sd(echoes, usable))
    times_s = (np.array(echoes.times_s) - echoes.times_s[0]).astype(np.float32)[:, None]

    def fit_plane(plane: int) -> None:
        here = usable[plane]
        snr = np.stack([echo[plane][here] for echo in echoes.magnitude]) / noise
        r2star[plane][here] = _fit_decay(snr, times_s)

    thread_map(fit_plane, np.flatnonzero(usable.any(axis=(1, 2))))
    return r2star


def t2star_s(r2star: Volume) -> Volume:
    """1 / R2*, at most ``LONGEST_T2STAR_S``; 0 where R2* has no value."""
    return (r2star > 0) / np.fmax(r2star, np.float32(1 / LONGEST_T2STAR_S))


def _fit_decay(snr: Volume, times_s: Volume) -> Volume:
    power = np.square(snr) - 2
    floored = np.maximum(power, np.float32(0.1))
    start, rate = _line(np.log(floored), floored, times_s)
    start, rate = _improve(start, rate, power, times_s)
    faint = np.flatnonzero(snr[-1] < _CLEAR_SNR)
    for _ in range(_STEPS_NEAR_THE_FLOOR):
        start[faint], rate[faint] = _improve(start[faint], rate[faint], power[:, faint], times_s)
    return np.clip(rate / 2, _LOWEST_R2STAR, _DEEPEST_DECAY / times_s[1, 0])


def _improve(start: Volume, rate: Volume, power: Volume, times_s: Volume) -> tuple[Volume, Volume]:
    """One step of Fisher scoring for the logarithm of the first echo's power, and its rate."""
    model = np.exp(np.clip(start - rate * times_s, -8, 30))
    # A power's variance is 4 (model + 1). Bounding the misfit keeps the step from overshooting.
    misfit = np.clip(power / model - 1, -3, 3)
    start_step, rate_step = _line(misfit, model * (model / (model + 1)), times_s)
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
