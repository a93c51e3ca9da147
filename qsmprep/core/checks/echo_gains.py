"""Echoes whose magnitudes were scaled apart, as by an export that scales each image alone.

The decay shows that something is wrong: tissue brightens with time, or the whole object departs
from one exponential. The noise in the air, which is the same in all echoes, tells by how much.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.sampling import blocks
from qsmprep.core.tissue import FAINT, signal_level
from qsmprep.core.types import Echoes

Values = NDArray[np.float64]

# Of logarithms of the signal. Tissue's own bend, from myelin and from gradients, is about 0.01.
_LEAST_BEND = 0.035
_LEAST_RISE = 0.02
_SAME_DECAY = 0.05
# Ringing and faint ghosts move the noise in the air by up to 0.05.
_DOUBTFUL_NOISE_SPREAD, CLEAR_NOISE_SPREAD = 0.07, 0.15

_BLOCK = (4, 4, 4)
_SAMPLES_ACROSS = 48
_FEWEST_BLOCKS = 30
_QUIETEST_SHARE = 0.25  # of the air, which ghosts and ringing have spared
_MOST_CORRELATION = 0.08


@dataclass(frozen=True)
class Gains:
    """Logarithms, for each echo over the first."""

    signal: Values
    noise: Values | None  # None without air that holds pure noise
    peaks: Values  # of the brightest tissue
    times_s: Values
    bends_everywhere: bool

    @property
    def rises(self) -> bool:
        return bool(np.diff(self.signal).max() > _LEAST_RISE)

    @property
    def noise_spread(self) -> float:
        """How far the noise differs between echoes; 0 where a gain cannot be the cause.

        Noise also differs with the bandwidth, and then undoing it would spoil the decay.
        Simulators often add it in proportion to each echo's signal.
        """
        if self.noise is None:
            return 0.0
        apart = min(np.abs(self.noise - logs).max() for logs in (self.signal, self.peaks))
        if apart < _SAME_DECAY and not (self.rises or self.bends_everywhere):
            return 0.0
        undone = self.signal - self.noise
        before, after = (
            np.abs(_bends(logs, self.times_s)).max(initial=0) for logs in (self.signal, undone)
        )
        spoils = np.diff(undone).max() > _LEAST_RISE or after > max(before, _LEAST_BEND / 2)
        return 0.0 if spoils else float(np.ptp(self.noise))

    def factors(self, least_spread: float = CLEAR_NOISE_SPREAD) -> Values | None:
        """What each echo was multiplied by, if the noise shows it and the decay bears it out."""
        if self.noise is None:
            return None
        if self.rises or self.bends_everywhere:
            is_clear = self.noise_spread > _LEAST_RISE
        else:
            # An export makes up for the decay, so noise that falls may have another cause.
            is_clear = self.noise_spread > least_spread and self.noise[-1] > 0
            is_clear &= len(self.signal) > 2
        return np.exp(self.noise) if is_clear else None

    @property
    def in_doubt(self) -> bool:
        return self.noise_spread > _DOUBTFUL_NOISE_SPREAD


def measure_gains(echoes: Echoes, trust_air: bool = True) -> Gains | None:
    """For two echoes or more; None if too little has signal."""
    picks = tuple(slice(None, None, max(1, n // _SAMPLES_ACROSS)) for n in echoes.phase.shape[1:])
    samples = np.stack([blocks(echo[picks], _BLOCK) for echo in echoes.magnitude])
    samples = samples.reshape(len(samples), -1, samples.shape[-1])
    means = samples.mean(axis=-1, dtype=np.float64)
    levels = np.array([signal_level(echo) for echo in echoes.magnitude])
    tissue = (means > 0.6 * levels[:, None]).all(axis=0)
    if np.count_nonzero(tissue) < _FEWEST_BLOCKS:
        return None
    times_s, decays = np.array(echoes.times_s), np.log(means[:, tissue] / means[0, tissue])
    low, middle, high = np.quantile(_bends(decays, times_s), (0.2, 0.5, 0.8), axis=1)
    # Fat, ghosts and steep fields bend the decay too, but in each place by another amount.
    bends = (np.abs(middle) > _LEAST_BEND) & (high - low < np.abs(middle))
    # Rounding to whole numbers leaves a few zeros in noise; blanking leaves many.
    air = (means[0] < FAINT * levels[0]) & ((samples == 0).mean(axis=-1) < 0.1).all(axis=0)
    noise = _noise(samples[:, air]) if trust_air else None
    peaks = np.log(np.quantile(samples[:, tissue], 0.9999, axis=(1, 2)))
    return Gains(np.median(decays, axis=1), noise, peaks - peaks[0], times_s, bool(bends.any()))


def _bends(logs: Values, times_s: Values) -> Values:
    """How far each inner echo lies from the line through its neighbours."""
    share = ((times_s[1:-1] - times_s[:-2]) / (times_s[2:] - times_s[:-2]))[:, None]
    columns = logs.reshape(len(logs), -1)
    return columns[1:-1] - (1 - share) * columns[:-2] - share * columns[2:]


def _noise(air: NDArray[np.float32]) -> Values | None:
    if air.shape[1] * _QUIETEST_SHARE < _FEWEST_BLOCKS:
        return None
    loudness = np.log(air.mean(axis=-1)).sum(axis=0)
    quiet = air[:, loudness <= np.quantile(loudness, _QUIETEST_SHARE)].astype(np.float64)
    means = quiet.mean(axis=-1, keepdims=True)
    ripples = (quiet / means - 1).reshape(len(air), -1)
    spreads = ripples.std(axis=1)
    if not spreads.all() or np.ptp(spreads) > 0.1 * spreads.mean():
        return None
    # What successive echoes share is signal, however faint.
    shared = (ripples[1:] * ripples[:-1]).mean(axis=1) / (spreads[1:] * spreads[:-1])
    if shared.max() > _MOST_CORRELATION:
        return None
    low, middle, high = np.quantile(np.log(means / means[0])[..., 0], (0.25, 0.5, 0.75), axis=1)
    by_chance = 1.35 * spreads.mean() * np.sqrt(2 / air.shape[-1])
    return middle if (high - low).max() < 1.5 * by_chance else None
