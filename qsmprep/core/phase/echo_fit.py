"""The default field map: unwrap in space once, then fit a line through each voxel's echoes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qsmprep.core.fft import extent
from qsmprep.core.phase.best_path import unwrap_best_path
from qsmprep.core.phase.noise import noise_sd
from qsmprep.core.phase.reliability import fill_gaps, steepest_step
from qsmprep.core.phase.smooth_phase import smooth_phase
from qsmprep.core.phase.wrapped import TURN, wrap
from qsmprep.core.smoothing import centres_mm
from qsmprep.core.threads import thread_map
from qsmprep.core.types import Echoes, Estimate, Grid, Mask, Volume
from qsmprep.errors import InputError, SetupError

_NOISE_FLOOR_SNR = 2.5
_USUAL_MISFIT = 3.0
_SPREAD_ERROR = 0.02
_UNRELIABLE_WEIGHT = 0.1


class _Lines(NamedTuple):
    """Each voxel's straight line of phase against time, with a free intercept."""

    slope_ppm: Volume
    intercept: Volume
    intercept_precision: Volume  # 1 / its variance
    field_precision: Volume  # 1 / the variance of the slope, were the intercept known
    lever: Volume  # ppm that the slope gains for each radian that the intercept is lowered
    misfit: Volume  # chi-square


def fit_field(
    echoes: Echoes, mask: Mask, grid: Grid, *, coil_smoothing_mm: float = 4.0
) -> Estimate:
    """The total field in ppm, and weights that are 1 / its noise in ppm."""
    if not coil_smoothing_mm > 0:
        raise SetupError(f"coil_smoothing_mm must be above 0, not {coil_smoothing_mm}.")
    box = extent(mask)
    inside = mask[box] & (echoes.magnitude[0][box] > 0)
    if not inside.any():
        raise InputError(
            "The magnitude is 0 throughout the mask. Check that the two belong together."
        )
    noise = noise_sd(echoes, mask, grid)
    cropped = replace(echoes, magnitude=echoes.magnitude[:, *box], phase=echoes.phase[:, *box])
    warnings = []
    if len(echoes.times_s) == 1:
        rate = np.float32(echoes.radians_per_ppm[0])
        field = unwrap_best_path(cropped.phase[0], inside, grid, cropped.magnitude[0]) / rate
        precision = np.square(cropped.magnitude[0] * np.float32(rate / noise)) * inside
        warnings.append(
            "With one echo the coil phase cannot be told from the field, so slow trends across "
            "the map are uncertain. Compare nearby regions only, or acquire two or more echoes."
        )
    else:
        field, precision = _fit_echoes(cropped, inside, grid, noise, coil_smoothing_mm)

    spread = steepest_step(field, inside)
    spread *= np.float32(_SPREAD_ERROR)
    weights = np.sqrt(precision / (1 + precision * spread * spread))
    typical = float(np.median(weights[inside][::7]))
    fill_gaps(field, inside, mask[box] & ~inside, grid)
    unreliable = np.count_nonzero(mask[box] & (weights < _UNRELIABLE_WEIGHT * typical))
    full_field, full_weights = np.zeros((2, *mask.shape), np.float32)
    full_field[box], full_weights[box] = field * mask[box], weights
    found = {
        "noise_sd": noise,
        "field_noise_ppm": 1 / typical,
        "unreliable_share": unreliable / np.count_nonzero(mask[box]),
    }
    return Estimate(full_field, mask, full_weights, found, warnings=tuple(warnings))


def _fit_echoes(
    echoes: Echoes, inside: Mask, grid: Grid, noise: float, smoothing_mm: float
) -> tuple[Volume, Volume]:
    gained = unwrap_best_path(echoes.phase[1] - echoes.phase[0], inside, grid, echoes.magnitude[1])
    lines = _Lines(*np.zeros((len(_Lines._fields), *inside.shape), np.float32))
    rates = echoes.radians_per_ppm.astype(np.float32)[:, None]

    def fit_plane(plane: int) -> None:
        here = inside[plane]
        snr = np.stack([echo[plane][here] for echo in echoes.magnitude]) / np.float32(noise)
        phase = np.stack([echo[plane][here] for echo in echoes.phase])
        _unwrap_in_time(phase, gained[plane][here], rates)
        for volume, values in zip(lines, _fit_lines(phase, _echo_weights(snr), rates), strict=True):
            volume[plane][here] = values

    thread_map(fit_plane, range(len(inside)))
    positions = centres_mm(inside.shape, grid.voxel_mm)
    trust = lines.intercept_precision / (1 + lines.misfit / np.float32(len(rates)))
    excess = wrap(lines.intercept - smooth_phase(lines.intercept, trust, positions, smoothing_mm))
    field = lines.slope_ppm + lines.lever * excess
    misfit = (lines.misfit + lines.intercept_precision * excess**2) / np.float32(len(rates) - 1)
    usual = _USUAL_MISFIT * max(float(np.median(misfit[inside][::7])), 1)
    return field, lines.field_precision / np.maximum(misfit / np.float32(usual), 1)


def _unwrap_in_time(phase: Volume, gained: Volume, rates: Volume) -> None:
    for echo in range(1, len(phase)):
        if echo == 1:
            expected = phase[0] + gained
        else:
            ahead = (rates[echo] - rates[0]) / (rates[echo - 1] - rates[0])
            expected = phase[0] + (phase[echo - 1] - phase[0]) * ahead
        phase[echo] += TURN * np.rint((expected - phase[echo]) / TURN)


def _echo_weights(snr: Volume) -> Volume:
    weights = np.square(snr)
    for echo in range(1, len(weights)):
        np.minimum(weights[echo], 1.5 * weights[echo - 1], out=weights[echo])
    weights[1:] -= np.float32(_NOISE_FLOOR_SNR**2)
    np.maximum(weights[2:], 0, out=weights[2:])
    np.maximum(weights[:2], np.float32(1e-2), out=weights[:2])
    return weights


def _fit_lines(phase: Volume, weights: Volume, rates: Volume) -> _Lines:
    total = weights.sum(axis=0)
    mean_rate = (weights * rates).sum(axis=0) / total
    mean_phase = (weights * phase).sum(axis=0) / total
    offsets, phase = rates - mean_rate, phase - mean_phase
    weighted = weights * offsets
    spread = (weighted * offsets).sum(axis=0)
    slope = (weighted * phase).sum(axis=0) / spread
    phase -= slope * offsets
    field_precision = spread + total * mean_rate**2
    return _Lines(
        slope_ppm=slope,
        intercept=mean_phase - slope * mean_rate,
        intercept_precision=total * spread / field_precision,
        field_precision=field_precision,
        lever=total * mean_rate / field_precision,
        misfit=(weights * phase * phase).sum(axis=0),
    )
