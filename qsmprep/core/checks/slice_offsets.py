"""Phase and frequency offsets of single slices, as 2D scans have them.

A field without sources has no Laplacian, and most of a slice holds no strong source. So the
Laplacian that a whole slice agrees on is the second difference of the slices' offsets. Summing
it twice would turn faint anatomy into broad errors, so the offsets are a Wiener estimate, which
leaves alone what varies slowly from slice to slice.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.morphology import interior
from qsmprep.core.numerics.sampling import blocks, lines
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.tissue import CLEAR, signal_level, tissue_in
from qsmprep.core.types import Echoes, Grid, Mask, Volume

Values = NDArray[np.float64]

_FEWEST_SLICES = 8
_FEWEST_CELLS = 24  # in a slice
_CELLS_ACROSS = 48
_TILES_ACROSS = 6
LEAST_RAD = 0.02
_LEAST_ROUGHNESS_RAD = 0.1  # sound scans show 0.01 to 0.06
_LEAST_LOG_ODDS = 25.0
# Anatomy pulls the planes of real scans' slices by up to 0.4 of what it scatters their cells.
_LEAST_OVER_SCATTER = 0.6
_TERM_RMS = (1.0, 0.35, 0.35)  # of a plane's constant and its two ramps, over a head


@dataclass(frozen=True)
class SliceOffsets:
    axis: int
    planes: Values  # by echo and slice: radians at the centre, and gained towards two edges
    phase_rad: float  # root mean squares over slices: of what all echoes share,
    frequency_hz: float  # of what grows with the echo time,
    other_rad: float  # and of the rest


def find_offsets(
    echoes: Echoes, grid: Grid, slice_axis: int | None, least_rad: float = LEAST_RAD
) -> SliceOffsets | None:
    """The offsets along the axis whose slices stand out most, or else along that of a 2D scan."""
    roughness = [_roughness_rad(echoes, axis) for axis in range(3)]
    axis = int(np.argmax(roughness)) if max(roughness) > _LEAST_ROUGHNESS_RAD else slice_axis
    if axis is None or min(echoes.phase.shape[1:]) < _FEWEST_SLICES:
        return None
    return _measure(echoes, grid, axis, least_rad)


def _roughness_rad(echoes: Echoes, axis: int) -> float:
    """A quick look: how far the typical slice of the last echo stands out from those around it."""
    magnitude, phase = (lines(echo[-1], axis, 30_000) for echo in (echoes.magnitude, echoes.phase))
    tissue = magnitude > CLEAR * signal_level(echoes.magnitude[-1])
    tissue = tissue[:, :-3] & tissue[:, 1:-2] & tissue[:, 2:-1] & tissue[:, 3:]
    seen = tissue.sum(axis=0) >= _FEWEST_CELLS
    if np.count_nonzero(seen) < _FEWEST_SLICES - 3:
        return 0.0
    third = np.diff(phase, 3)
    sine, cosine = ((part(third) * tissue).sum(axis=0)[seen] for part in (np.sin, np.cos))
    return float(np.median(np.abs(np.arctan2(sine, cosine))))


def _measure(echoes: Echoes, grid: Grid, axis: int, least_rad: float) -> SliceOffsets | None:
    """The offsets of the slices along an axis; None if there are none beyond doubt."""
    phase = np.moveaxis(echoes.phase, 1 + axis, 1)
    magnitude = np.moveaxis(echoes.magnitude[len(phase) // 2], axis, 0)
    tissue = tissue_in(magnitude, share=CLEAR)
    aspects = np.square(grid.voxel_mm[axis] / np.delete(grid.voxel_mm, axis))
    # Differences between echoes keep large offsets that all share from wrapping each apart.
    parts = [
        _bends(phase[echo] - phase[echo - 1] if echo else phase[0], tissue, aspects)
        for echo in range(len(phase))
    ]
    means = np.cumsum([part[0] for part in parts], axis=0)
    cells = np.cumsum([part[1] for part in parts], axis=0)
    usable = _cells(interior(tissue)[1:-1, 1:-1, 1:-1].astype(np.float32)) > 0.999

    times_s = np.array(echoes.times_s)
    basis = _time_basis(times_s)
    mixes, offsets = np.linalg.inv(basis), np.zeros((len(times_s), len(tissue), 3))
    for part, mix in enumerate(mixes):
        fits = _fit_planes(np.einsum("e,e...", mix, cells), usable)
        if fits is None:
            return None
        whole, halves_apart, spread, scatter = fits
        whole[:, 0] += mix @ means
        for term in range(3):
            offsets[part, :, term] = _wiener(whole[:, term], halves_apart[:, term], spread[:, term])
            bends = np.diff(offsets[part, :, term], 2) * _TERM_RMS[term]
            size = np.sqrt(np.average(np.square(bends), weights=1 / spread[:, term]))
            offsets[part, :, term] *= size > _LEAST_OVER_SCATTER * scatter
    seen = np.pad(usable.sum(axis=(1, 2)) >= _FEWEST_CELLS, 1)
    sizes = np.sqrt(np.mean(np.square(offsets[:, seen]) @ np.square(_TERM_RMS), axis=1))
    offsets[sizes < least_rad] = sizes[sizes < least_rad] = 0
    if not sizes.any():
        return None
    shared = float(sizes[1]) if len(sizes) > 1 else 0.0
    hertz = float(sizes[0] / (2 * np.pi * times_s[-1]))
    other = float(np.linalg.norm(sizes[2:]))
    return SliceOffsets(axis, np.einsum("ep,pst->est", basis, offsets), shared, hertz, other)


def remove_offsets(echoes: Echoes, offsets: SliceOffsets) -> None:
    """Subtract them from the phase, in place."""
    phase = np.moveaxis(echoes.phase, 1 + offsets.axis, 1)
    rows, columns = (np.linspace(-1, 1, n, dtype=np.float32) for n in phase.shape[2:])
    for echo, planes in zip(phase, offsets.planes.astype(np.float32), strict=True):
        for one_slice, (level, down, across) in zip(echo, planes, strict=True):
            one_slice[...] = wrap(one_slice - (level + down * rows[:, None] + across * columns))


def _time_basis(times_s: Values) -> Values:
    """Columns: a frequency, a constant, and all that no line in time holds.

    Only the first is confounded with anatomy, so each is judged apart.
    """
    line = np.column_stack([times_s / times_s[-1], np.ones(len(times_s))])[:, : len(times_s)]
    return np.column_stack([line, np.linalg.svd(line)[0][:, 2:]])


def _bends(phase: Volume, tissue: Mask, aspects: Values) -> tuple[Values, Volume]:
    """The Laplacian in radians a slice squared: a part for each slice, and the rest in cells."""
    steps = np.diff(phase, axis=0)
    pairs = (tissue[1:] & tissue[:-1])[:, ::2, ::2]
    sine, cosine = ((part(steps[:, ::2, ::2]) * pairs).sum((1, 2)) for part in (np.sin, np.cos))
    mean_steps = np.arctan2(sine, cosine)
    laplacian = np.diff(wrap(steps - mean_steps[:, None, None]), axis=0)[:, 1:-1, 1:-1]
    inner = phase[1:-1]
    laplacian += np.float32(aspects[0]) * np.diff(wrap(np.diff(inner[..., 1:-1], axis=1)), axis=1)
    laplacian += np.float32(aspects[1]) * np.diff(wrap(np.diff(inner[:, 1:-1], axis=2)), axis=2)

    # Each slice's whole turns follow those before it, as one neighbour alone may be far out.
    levels, recent = np.append(0.0, np.cumsum(mean_steps)), 0.0
    for index in range(len(levels)):
        levels[index:] -= 2 * np.pi * np.rint((levels[index] - recent) / (2 * np.pi))
        recent += 0.4 * (levels[index] - recent)
    return np.diff(levels, 2), _cells(laplacian)


def _cells(volume: Volume) -> Volume:
    """Means within each slice, in which most of the in-plane Laplacian's noise cancels."""
    sides = [max(1, round(length / _CELLS_ACROSS)) for length in volume.shape[1:]]
    return blocks(volume, [1, *sides]).mean(axis=-1)


def _fit_planes(cells: Values, usable: Mask) -> tuple[Values, Values, Values, float] | None:
    """Each slice's robust plane, the difference between those of two halves of its cells, and
    the variance that the cells' places predict for it, and the cells' scatter."""
    enough = usable.sum(axis=(1, 2)) >= _FEWEST_CELLS
    if np.count_nonzero(enough) < _FEWEST_SLICES - 2:
        return None
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, n) for n in cells.shape[1:]), indexing="ij")
    design = np.column_stack([np.ones(rows.size), rows.ravel(), columns.ravel()])
    products = (design[:, :, None] * design[:, None]).reshape(-1, 9)
    values, usable = cells.reshape(len(cells), -1), usable.reshape(len(cells), -1)

    def solve(weights: Values) -> tuple[Values, Values]:
        inverse = np.linalg.inv((weights @ products).reshape(-1, 3, 3) + 1e-3 * np.eye(3))
        return np.einsum("sij,sj->si", inverse, (weights * values) @ design), inverse

    weights = usable.astype(float)
    for _ in range(12):
        planes, inverse = solve(weights)
        left = values - planes @ design.T
        scale = 2 * np.median(np.abs(left[usable])) + 1e-6
        weights = usable / (1 + np.square(left / scale)) ** 2
    # Large tiles, so that anatomy counts as the error that it is.
    tiles = (np.floor(rows * _TILES_ACROSS / 2) + np.floor(columns * _TILES_ACROSS / 2)).ravel()
    first, second = (solve(weights * (tiles % 2 == half))[0] for half in (0, 1))
    share = (weights.sum(axis=1) + 1e-6) / (usable.sum(axis=1) + 1)
    spread = np.einsum("sii->si", inverse) / np.square(share)[:, None]
    spread[~enough] = np.inf
    return planes, first - second, spread, float(scale / 2)


def _wiener(bends: Values, halves_apart: Values, spread: Values) -> Values:
    """The likeliest offsets with these second differences; 0 if chance explains them.

    Offsets are the sum of independent ones and of a random walk, as a drift or a step is. The
    variances of both are those of the greatest likelihood.
    """
    count, seen = len(bends) + 2, np.isfinite(spread)
    bends, spread = bends[seen], spread[seen]
    # Twice the median error: anatomy is broader than the tiles, and has heavy tails.
    error = 2 * np.median(np.abs(halves_apart[seen] / 2) / np.sqrt(spread)) / 0.6745
    noise = np.diag(spread * error**2 + 1e-10)
    second = np.diff(np.eye(count), 2, axis=0)[seen]
    places = np.arange(count)
    priors = np.eye(count), -np.abs(places[:, None] - places) / 2
    white, walk = (second @ prior @ second.T for prior in priors)
    # The coils' phase, and a shim that thick slices sample badly, bend all slices alike.
    near = np.exp(-0.5 * np.square((places[:-2][seen, None] - places[:-2][seen]) / (count / 6)))
    noise += near * np.square(np.average(bends, weights=1 / spread))

    def covariance(variances: tuple[float, ...]) -> Values:
        return noise + variances[0] * white + variances[1] * walk

    def cost(variances: tuple[float, ...]) -> float:
        matrix = covariance(variances)
        return (np.linalg.slogdet(matrix)[1] + bends @ np.linalg.solve(matrix, bends)) / 2

    power = np.average(np.square(bends), weights=1 / spread)
    candidates = product(power * np.array([0, 0.02, 0.06, 0.17, 0.5]), repeat=2)
    # A walk takes more of what varies slowly, so it has to earn its place.
    best = min(candidates, key=lambda variances: cost(variances) + 5 * (variances[1] > 0))
    if cost((0, 0)) - cost(best) < _LEAST_LOG_ODDS:
        return np.zeros(count)
    prior = best[0] * priors[0] + best[1] * priors[1]
    offsets = prior @ second.T @ np.linalg.solve(covariance(best), bends)
    return offsets - np.median(offsets)
