"""Ghosts: copies of the object that motion and breathing spread along a phase-encoding axis.

They show in the air before and behind the object along that axis. Noise is there too, and may be
uneven, so a ghost's power is taken from what neighbouring voxels or successive echoes have in
common, to which noise adds nothing.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.tissue import signal_level
from qsmprep.core.types import Echoes, Mask, Volume

Values = NDArray[np.float64]
Indices = NDArray[np.intp]  # into a flattened volume

# Of the signal. From `benchmarks.verdicts`: nuclei begin to move, and mostly move by over 10 ppb.
MOST_HARMLESS, MOST_USABLE = 0.05, 0.12
# A head that moves spoils all echoes, so that no weighting helps, and less does the same harm.
_MOST_HARMLESS_IN_ALL = 0.035

_ACROSS, _ALONG = 40, 80  # lines in each direction, and samples on each
_SHORTEST_AXIS = 32  # voxels; across a thinner slab, what is dark is inside the body
_OBJECT = 0.45  # of the signal level
_SHORTEST_GAP = 4  # samples of air; the half of a gap that is nearer the object is left out
_FEWEST_SAMPLES, _MOST_SAMPLES = 100, 5000
_CLEAR_SCORE = 3  # standard errors
# Of noise. Beyond the first, the next voxel is too near; beyond the second, this is no noise.
_MOST_CORRELATION = (0.25, 0.7)
_USUAL_CORRELATION = 0.2  # two voxels apart, after a mild filter and zero filling
_LOCAL_SHARE = 0.15  # of the air may hold what is no concern: ghosts of the eyes, ears, padding


@dataclass(frozen=True)
class Ghosts:
    axis: int
    levels: Values  # each echo's ghost over its signal, in amplitude
    noise: Values  # the rest of what is in the air, likewise

    @property
    def are_harmless(self) -> bool:
        in_all = len(self.levels) > 1 and self.levels.min() > _MOST_HARMLESS_IN_ALL
        return bool(self.levels.max().round(3) <= MOST_HARMLESS and not in_all)

    @property
    def fill_the_air(self) -> bool:
        return bool(np.any(self.levels > np.maximum(self.noise, MOST_HARMLESS) / 2))

    @property
    def weights(self) -> Values:
        """For each echo, 1 over the variance that ghosts and noise give it; the cleanest has 1."""
        variances = np.square(self.levels) + MOST_HARMLESS**2 / 4
        return variances.min() / variances

    def level_in_field(self, times_s: tuple[float, ...], weights: Values) -> float:
        """The echoes' levels, averaged as a weighted line through their phases feels them."""
        times = np.array(times_s)
        centred = times - np.average(times, weights=weights) if len(times) > 1 else times
        pulls = np.abs(weights * centred)
        return float(pulls @ self.levels / pulls.sum() * (2 if len(times) > 1 else 1))


def measure_ghosts(echoes: Echoes) -> Ghosts | None:
    """The ghosts along the axis that has most; None if the scan shows too little air."""
    threshold = _OBJECT * signal_level(echoes.magnitude[0])
    axes = (axis for axis, length in enumerate(echoes.phase.shape[1:]) if length >= _SHORTEST_AXIS)
    found = [_along(_Lines(echoes, axis), threshold) for axis in axes]
    return max(filter(None, found), key=lambda ghosts: ghosts.levels.max(), default=None)


class _Lines:
    """Evenly spread lines along an axis, a row each, with room for neighbours to one side."""

    def __init__(self, echoes: Echoes, axis: int) -> None:
        shape = echoes.phase.shape[1:]
        self.axis, self._echoes = axis, echoes
        short, long = sorted({0, 1, 2} - {axis}, key=lambda other: shape[other])
        steps = [prod(shape[other + 1 :]) for other in range(3)]
        rows, columns, places = (
            steps[way] * np.arange(0, shape[way] - room, max(1, round(shape[way] / count)))
            for way, room, count in ((short, 0, _ACROSS), (long, 2, _ACROSS), (axis, 0, _ALONG))
        )
        self.voxels, self._sideways = (rows[:, None] + columns).reshape(-1, 1) + places, steps[long]

    def magnitude(self, voxels: Indices, away: int = 0, echoes: slice = slice(None)) -> Volume:
        return self._take(self._echoes.magnitude[echoes], voxels + away * self._sideways)

    def products(self, voxels: Indices, away: int) -> tuple[Volume, Volume]:
        """The size and the angle of each voxel's product with its neighbour's conjugate."""
        phase, beside = self._echoes.phase, voxels + away * self._sideways
        turns = self._take(phase, beside) - self._take(phase, voxels)
        return self.magnitude(voxels) * self.magnitude(voxels, away), turns

    @staticmethod
    def _take(images: Volume, voxels: Indices) -> Volume:
        return np.stack([image.take(voxels) for image in images])


def _along(lines: _Lines, threshold: float) -> Ghosts | None:
    here, there = (lines.magnitude(lines.voxels, away, np.s_[:1])[0] for away in (0, 2))
    powers = here * there
    tissue, measured = powers > threshold**2, powers > 0
    sides = [_some(lines.voxels[air]) for air in _air_on_either_side(powers, tissue, measured)]
    sides = [air for air in sides if len(air) >= _FEWEST_SAMPLES]
    if not sides:
        return None
    signal = np.square(np.median(lines.magnitude(_some(lines.voxels[tissue])), axis=1)) + 1e-30
    beside = ~tissue.any(axis=1) & (measured.mean(axis=1) > 0.9)
    away, of_noise = _independent_neighbour(lines, beside, powers.mean(axis=1))
    coherent, total = np.swapaxes([_coherent(lines, air, away, of_noise) for air in sides], 0, 1)
    if away > 1:
        # A head that jumps leaves ghosts of its edges, so fine that only next neighbours share
        # them. Noise may do that too, but it does not repeat from echo to echo.
        fine = [
            np.minimum(_coherent(lines, a, 1, 0)[0], _repeated(lines, a, signal)) for a in sides
        ]
        coherent = np.maximum(coherent, fine)
    # Ghosts lie on both sides; a second object, or a shoulder, lies on one.
    ghost = coherent.min(axis=0)
    if len(sides) == 1 and len(ghost) > 1:
        ghost = np.maximum(ghost - ghost[0] * signal / signal[0], 0)  # dim tissue does not grow
    rest = np.maximum(total - coherent, 0).min(axis=0)
    return Ghosts(lines.axis, np.sqrt(ghost / signal), np.sqrt(rest / signal))


def _some(voxels: Indices) -> Indices:
    return voxels[:: 1 + len(voxels) // _MOST_SAMPLES]


def _clipped(powers: Volume) -> Volume:
    return np.minimum(powers, np.quantile(powers[:, ::3], 1 - _LOCAL_SHARE, axis=1)[:, None])


def _independent_neighbour(lines: _Lines, beside: Mask, loudness: Volume) -> tuple[int, complex]:
    """How many voxels away to look, and what noise has in common over that distance.

    Neighbours share noise after a k-space filter or zero filling. That is measured on the quieter
    half of the lines that pass the object by, and so hold no ghost.
    """
    if lines.voxels[beside].size < 4 * _FEWEST_SAMPLES:
        return 2, _USUAL_CORRELATION
    quiet = _some(lines.voxels[beside & (loudness <= np.median(loudness[beside]))].ravel())
    for away, most in enumerate(_MOST_CORRELATION, 1):
        powers, turns = (values[0] for values in lines.products(quiet, away))
        shared = complex((powers * np.exp(1j * turns)).sum() / (powers.sum() or 1))
        if abs(shared) < most:
            return away, shared
    return 2, _USUAL_CORRELATION


def _coherent(lines: _Lines, air: Indices, away: int, of_noise: complex) -> tuple[Values, Values]:
    """For each echo, the power that neighbours share beyond their noise, and all the power."""
    powers, turns = lines.products(air, away)
    powers = _clipped(powers)
    total = powers.mean(axis=1)
    shared = (powers * np.cos(turns)).mean(axis=1) + 1j * (powers * np.sin(turns)).mean(axis=1)
    chance = _CLEAR_SCORE * np.sqrt(np.square(powers).mean(axis=1) / (2 * len(air)))
    beyond = np.abs(shared) - abs(of_noise) * total - chance
    # Ghosts fill the air, so their mean is no more than speckle with this median has.
    most = np.median(powers, axis=1) / np.log(2)
    return np.clip(beyond / (1 - abs(of_noise)), 0, most), total


def _repeated(lines: _Lines, air: Indices, signal: Values) -> Values:
    """For each echo, the power of the pattern that the echoes on both sides of it show too."""
    if len(signal) < 2:
        return np.zeros(1)
    here, there = (np.square(lines.magnitude(air, away)) / signal[:, None] for away in (0, 2))
    pattern = np.subtract(*np.split(_clipped(np.hstack([here, there])), 2, axis=1))
    products = pattern[1:] * pattern[:-1] / 2
    chance = _CLEAR_SCORE * products.std(axis=1) / np.sqrt(len(air))
    pairs = np.pad(np.sqrt(np.maximum(products.mean(axis=1) - chance, 0)), 1, "edge")
    return np.minimum(pairs[1:], pairs[:-1]) * signal


def _air_on_either_side(powers: Volume, tissue: Mask, measured: Mask) -> list[Mask]:
    """On lines through the object, the samples well before it and those well behind it.

    Where the scanner has blanked the background, they lie in the margin that it spared.
    """
    places, sides = np.arange(tissue.shape[1]), []
    crosses = tissue.mean(axis=1) > 0.25
    for way in (1, -1):
        starts, ends = (where[:, ::way].argmax(axis=1) for where in (measured, tissue))
        near = np.clip(ends[:, None] + np.arange(-3, 3), 0, len(places) - 1)
        edge = np.take_along_axis(powers[:, ::way], near, axis=1)
        # Where the signal only fades, as at a slab's ends or far from a coil, this is no air.
        sharp = edge[:, :2].mean(axis=1) < 0.2 * edge[:, 3:].max(axis=1)
        usable = crosses & sharp & (ends - starts >= _SHORTEST_GAP)
        outer = places < (starts + ends)[:, None] / 2
        sides.append((usable[:, None] & outer)[:, ::way] & measured)
    return sides
