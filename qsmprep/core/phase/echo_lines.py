"""Each voxel's phase as a straight line over the echoes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.blocks import over_blocks
from qsmprep.core.numerics.smoothing import along_axes, centres_mm, interpolators
from qsmprep.core.phase.best_path import unwrap_best_path
from qsmprep.core.phase.smooth_phase import smooth_phase
from qsmprep.core.phase.wrapped import TURN
from qsmprep.core.types import Echoes, Grid, Mask, Volume

# Noise grows with the distance that a line is carried past its two points.
_LONGEST_EXTRAPOLATION = 4.0
# An echo below this has a random phase too often to be unwrapped.
_NOISE_FLOOR_SNR = 2.5
# An echo's power may exceed that of the one before by this much. More is a voxel that has
# dephased and come back, half a turn off.
_LARGEST_REBOUND = 1.5
# Odd and even echoes differ by eddy currents and gradient delays, which vary slowly.
_ODD_SAMPLING_MM, _ODD_SIGMA_MM = 3.0, 10.0


class Lines(NamedTuple):
    """Weighted least-squares lines with a free intercept; all 0 outside the mask."""

    slope_ppm: Volume
    intercept: Volume
    intercept_precision: Volume  # 1 / its variance
    field_precision: Volume  # 1 / the variance of the slope, were the intercept known
    lever: Volume  # ppm that the slope gains for each radian that the intercept is lowered
    misfit: Volume  # chi-square


def fit_lines(echoes: Echoes, mask: Mask, grid: Grid, noise: float) -> tuple[Lines, float]:
    """The lines, and the typical phase of odd echoes over even ones that was taken out first.

    The phase difference from the first to the reference echo is unwrapped in space: it holds no
    coil phase. Each other echo is then unwrapped in time, towards the line through those before.
    """
    reference_echo = _reference_echo(echoes.times_s)
    delta_phase = unwrap_best_path(
        echoes.phase[reference_echo] - echoes.phase[0], mask, echoes.magnitude[reference_echo]
    )
    turns, odd_phase = _turns_and_odd_phase(echoes, delta_phase, reference_echo, mask, grid)
    lines = Lines(*(np.zeros(mask.shape, np.float32) for _ in Lines._fields))
    rates = echoes.radians_per_ppm.astype(np.float32)[:, None]

    def fit_block(block: slice) -> None:
        here = mask[block]
        snr = np.stack([echo[block][here] for echo in echoes.magnitude]) / np.float32(noise)
        phase = np.stack([echo[block][here] for echo in echoes.phase])
        phase[reference_echo] = phase[0] + delta_phase[block][here] + turns * TURN
        phase[1::2] -= odd_phase[block][here]
        _unwrap_in_time(phase, reference_echo, rates)
        for volume, values in zip(lines, _fit(phase, _weights(snr), rates), strict=True):
            volume[block][here] = values

    over_blocks(fit_block, mask.shape)
    return lines, float(np.abs(odd_phase[mask][::16]).mean())


def _reference_echo(times_s: tuple[float, ...]) -> int:
    """The earliest echo from which neither the next one nor time 0 is too far a step."""
    after = np.array(times_s) - times_s[0]
    for echo in range(1, len(after) - 1):
        if max(after[echo + 1], times_s[0]) <= _LONGEST_EXTRAPOLATION * after[echo]:
            return echo
    return len(after) - 1


def _turns_and_odd_phase(
    echoes: Echoes, delta_phase: Volume, reference_echo: int, mask: Mask, grid: Grid
) -> tuple[int, Volume]:
    """Whole turns that ``delta_phase`` lacks, and the extra phase of the 2nd, 4th... echoes.

    Both show in how far the other echoes lie from the line through the first and reference echo.
    """
    if len(echoes.times_s) < 3:
        return 0, np.zeros(mask.shape, np.float32)
    steps = [max(1, round(_ODD_SAMPLING_MM / size)) for size in grid.voxel_mm]
    some = tuple(slice(None, None, step) for step in steps)
    after = np.array(echoes.times_s) - echoes.times_s[0]
    reach = after / after[reference_echo]
    phase, magnitude = echoes.phase[:, *some], echoes.magnitude[:, *some]
    off_line = phase - phase[0] - reach.astype(np.float32)[:, None, None, None] * delta_phase[some]
    weights = np.minimum(magnitude, magnitude[reference_echo]) * mask[some]
    if not weights.any():
        return 0, np.zeros(mask.shape, np.float32)
    weights = np.square(weights / weights.max())
    odd = np.arange(len(after)) % 2
    per_odd = odd - reach * odd[reference_echo]

    # How the odd phase varies, from one echo that it moves; its level is known only up to turns.
    probe_echo = 2 if reference_echo == 1 else reference_echo - 1
    positions = centres_mm(mask.shape, grid.voxel_mm)
    sampled = [along[span] for along, span in zip(positions, some, strict=True)]
    trend = smooth_phase(off_line[probe_echo], weights[probe_echo], sampled, _ODD_SIGMA_MM)
    trend = unwrap_best_path(trend, np.ones(trend.shape, bool), weights[probe_echo] + 1e-3)
    trend -= np.median(trend[mask[some]])
    trend /= per_odd[probe_echo]

    off_line -= per_odd.astype(np.float32)[:, None, None, None] * trend
    cosines, sines = ((weights * part(off_line)).sum(axis=(1, 2, 3)) for part in (np.cos, np.sin))
    turns, level = _likeliest_offsets(cosines + 1j * sines, reach, per_odd)
    return turns, along_axes(trend + np.float32(level), interpolators(positions, sampled))


def _likeliest_offsets(
    phasors: NDArray[np.complex64], reach: NDArray[np.float64], per_odd: NDArray[np.float64]
) -> tuple[int, float]:
    """The whole turns and the mean odd phase that best explain each echo's summed phasor.

    Evenly spaced echoes fit any turns alike. The smallest values then win: the scanner has tuned
    to the middle of the object.
    """
    turns, levels = np.meshgrid(np.arange(-3, 4), np.linspace(-1.5, 1.5, 301))
    expected = 2 * np.pi * turns[..., None] * reach + levels[..., None] * per_odd
    left = phasors * np.exp(-1j * expected) / np.abs(phasors).sum()
    best = np.argmax(left.real.sum(axis=-1) - 0.01 * levels**2 - 0.001 * np.abs(turns))
    # One step of least squares takes the level off the grid, and frees it from the preference.
    rest = left.reshape(-1, len(phasors))[best]
    step = rest.imag @ per_odd / (np.abs(rest) @ per_odd**2 + 1e-12)
    return int(turns.flat[best]), float(levels.flat[best] + step)


def _unwrap_in_time(phase: Volume, reference_echo: int, rates: Volume) -> None:
    for echo in range(1, len(phase)):
        known = max(reference_echo, echo - 1)
        ahead = (rates[echo] - rates[0]) / (rates[known] - rates[0])
        expected = phase[0] + (phase[known] - phase[0]) * ahead
        phase[echo] += TURN * np.rint((expected - phase[echo]) / TURN)


def _weights(snr: Volume) -> Volume:
    """1 / the variance of each echo's phase. Two echoes always keep enough to define a line."""
    weights = np.square(snr)
    for echo in range(2, len(weights)):
        np.minimum(weights[echo], _LARGEST_REBOUND * weights[echo - 1], out=weights[echo])
    weights[1:] -= np.float32(_NOISE_FLOOR_SNR**2)
    np.maximum(weights[2:], 0, out=weights[2:])
    np.maximum(weights[:2], np.float32(1e-2), out=weights[:2])
    return weights


def _fit(phase: Volume, weights: Volume, rates: Volume) -> Lines:
    total = weights.sum(axis=0)
    mean_rate = (weights * rates).sum(axis=0) / total
    mean_phase = (weights * phase).sum(axis=0) / total
    offsets, phase = rates - mean_rate, phase - mean_phase
    weighted = weights * offsets
    spread = (weighted * offsets).sum(axis=0)
    slope = (weighted * phase).sum(axis=0) / spread
    phase -= slope * offsets
    field_precision = spread + total * mean_rate**2
    return Lines(
        slope_ppm=slope,
        intercept=mean_phase - slope * mean_rate,
        intercept_precision=total * spread / field_precision,
        field_precision=field_precision,
        lever=total * mean_rate / field_precision,
        misfit=(weights * phase * phase).sum(axis=0),
    )
