"""The field's gradient on a lattice of about 2 mm, and the dipoles that would explain it.

Differences of the wrapped phase need no unwrapping, which fails next to metal.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.boxes import extent, shifted
from qsmprep.core.numerics.sampling import coarsened, indices_of
from qsmprep.core.numerics.smoothing import Lattice, centres_mm
from qsmprep.core.phase.wrapped import wrap, wrapping_rate
from qsmprep.core.types import Echoes, Grid, Mask, Volume

Points = NDArray[np.float32]  # one row each, in mm from the scan's first voxel

_SPACING_MM = 2.0  # cannot step over the void of an electrode
_BIAS_SIGMA_MM = 25.0
# A phase that turns by half a cycle from voxel to voxel leaves less signal than this.
_USABLE_SIGNAL, _USABLE_STEP_RAD = 0.4, 2.2
# Noise alone steps by more than this along some axis in 99 voxels of 100.
_EMPTY_SIGNAL, _SMOOTH_STEP_RAD = 0.15, 0.6
_WIDEST_POOLED_MM = 3.5
_MOST_SOURCES = 200
_NEAREST_MM = 1.5  # keeps a dipole's field finite
_SEARCH_ROUNDS = 6


@dataclass(frozen=True)
class FieldGradients:
    """Every ``stride``-th voxel of the mask's box. Magnitudes are shares of nearby tissue's."""

    voxels: tuple[slice, ...]
    grid: Grid  # of the lattice
    scan_grid: Grid
    mask: Mask
    first: Volume
    second: Volume  # the first again, if there is one echo
    steps_rad: Volume  # to the scan's next voxel, with the axis first
    radians_per_ppm: float

    @classmethod
    def measure(cls, echoes: Echoes, mask: Mask, grid: Grid) -> Self:
        strides = [max(1, int(_SPACING_MM / size + 0.25)) for size in grid.voxel_mm]
        voxels = tuple(
            slice(min(span.start, n - 2), min(span.stop, n - 1), stride)
            for span, n, stride in zip(extent(mask), mask.shape, strides, strict=True)
        )
        lattice = coarsened(grid, strides)
        inside, later = mask[voxels].copy(), min(1, len(echoes.times_s) - 1)

        def phase(at: tuple[slice, ...]) -> Volume:
            return echoes.phase[1][at] - echoes.phase[0][at] if later else echoes.phase[0][at]

        here = phase(voxels)
        steps = np.stack([wrap(phase(shifted(voxels, axis)) - here) for axis in range(3)])
        first, second = (
            _relative(echoes.magnitude[echo][voxels], inside, lattice) for echo in (0, later)
        )
        return cls(voxels, lattice, grid, inside, first, second, steps, wrapping_rate(echoes))

    @cached_property
    def largest_step_rad(self) -> Volume:
        return np.abs(self.steps_rad).max(axis=0)

    @cached_property
    def usable(self) -> Mask:
        """Where the steps are those of the field, and neither noise nor aliased."""
        bright = np.minimum(self.first, self.second) > _USABLE_SIGNAL
        return self.mask & bright & (self.largest_step_rad < _USABLE_STEP_RAD)

    @cached_property
    def empty(self) -> Mask:
        """Where there is only noise. Fluid or a specimen may be as dark, with smooth phase."""
        return (self.first < _EMPTY_SIGNAL) & (self.largest_step_rad > _SMOOTH_STEP_RAD)

    @cached_property
    def middle_mm(self) -> Points:
        return self.positions_mm(2 * indices_of(self.mask[::2, ::2, ::2])).mean(axis=0)

    def ppm_per_mm(self) -> Volume:
        """The gradient's size, averaged over the usable neighbours so that noise cancels."""
        squares = sum(
            np.square(_pooled(steps * self.usable, self.grid) / np.float32(size))
            for steps, size in zip(self.steps_rad, self.scan_grid.voxel_mm, strict=True)
        )
        support = _pooled(self.usable.astype(np.float32), self.grid) + np.float32(0.02)
        return np.sqrt(squares) / (support * np.float32(self.radians_per_ppm))

    def positions_mm(self, indices: NDArray[np.intp]) -> Points:
        """Of rows of lattice indices."""
        corner = np.multiply([span.start for span in self.voxels], self.scan_grid.voxel_mm)
        return (corner + indices * self.grid.voxel_mm).astype(np.float32)


class Dipole(NamedTuple):
    centre_mm: Points
    moment_ppm_mm3: float  # susceptibility times volume
    explained: float  # the share of the gradients' variance


class DipoleFit:
    """Least squares on the steps at some lattice points, over a uniform background gradient."""

    def __init__(
        self, gradients: FieldGradients, indices: NDArray[np.intp], most_points: int = 500
    ) -> None:
        indices = _evenly(indices, most_points)
        voxel_mm = np.array(gradients.scan_grid.voxel_mm, np.float32)
        self._voxel_mm, self._b0 = voxel_mm[:, None], np.array(gradients.grid.b0, np.float32)
        ends = np.vstack([np.zeros(3, np.float32), np.diag(voxel_mm)])
        self._points = gradients.positions_mm(indices) + ends[:, None]
        steps = gradients.steps_rad[:, *indices.T] / np.float32(gradients.radians_per_ppm)
        self._measured = _centred(steps / self._voxel_mm)

    def of_body(self, body: Points) -> Dipole:
        """The moment of a uniform body, given as points that fill it."""
        body = _evenly(body, _MOST_SOURCES)
        moment, explained = self._fit(self._gradients(body).mean(axis=0, keepdims=True))
        return Dipole(body.mean(axis=0), float(moment[0]), float(explained[0]))

    def of_point(self, start: Points, reach_mm: float) -> Dipole:
        """The best paramagnetic point, searched on ever finer grids round a start."""
        centre = start
        offsets = np.array(list(product((-1, 0, 1), repeat=3)), np.float32)
        for spacing in reach_mm * 0.6 ** np.arange(1, _SEARCH_ROUNDS + 1, dtype=np.float32):
            candidates = centre + spacing * offsets
            moments, explained = self._fit(self._gradients(candidates))
            best = int(np.argmax(explained * (moments > 0)))
            centre = candidates[best]
        return Dipole(centre, float(moments[best]), float(explained[best]))

    def _gradients(self, sources: Points) -> Volume:
        """Of a unit moment at each source: source, axis, point."""
        apart = [self._points[..., a] - sources[:, a, None, None] for a in range(3)]
        squared = np.maximum(apart[0] ** 2 + apart[1] ** 2 + apart[2] ** 2, _NEAREST_MM**2)
        along = apart[0] * self._b0[0] + apart[1] * self._b0[1] + apart[2] * self._b0[2]
        field = (3 * along**2 / squared - 1) / (np.float32(4 * np.pi) * squared * np.sqrt(squared))
        return _centred((field[:, 1:] - field[:, :1]) / self._voxel_mm)

    def _fit(self, models: Volume) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        rows, measured = models.reshape(len(models), -1).astype(float), self._measured.ravel()
        products = rows @ measured
        moments = products / (np.square(rows).sum(axis=1) + 1e-60)
        return moments, moments * products / (float(measured @ measured) + 1e-30)


def _evenly(rows: NDArray, count: int) -> NDArray:
    """At most ``count`` of the rows."""
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


def _pooled(volume: Volume, grid: Grid) -> Volume:
    """A binomial filter along the axes that are finely sampled."""
    for axis, size in enumerate(grid.voxel_mm):
        if size < _WIDEST_POOLED_MM:
            quarters = np.moveaxis(volume * np.float32(0.25), axis, 0)
            volume = volume * np.float32(0.5)
            np.moveaxis(volume, axis, 0)[1:] += quarters[:-1]
            np.moveaxis(volume, axis, 0)[:-1] += quarters[1:]
    return volume


def _centred(values: Volume) -> Volume:
    return values - values.mean(axis=-1, keepdims=True)


def _relative(magnitude: Volume, inside: Mask, grid: Grid) -> Volume:
    """The magnitude over its mean in the nearby tissue, which voids do not lower."""
    magnitude = np.ascontiguousarray(magnitude)
    sample = magnitude.ravel()[::17][inside.ravel()[::17]]
    typical = np.float32(np.median(sample) if sample.size else 0) or np.float32(1)
    tissue = (inside & (magnitude > 0.3 * typical)).astype(np.float32)
    lattice = Lattice(centres_mm(inside.shape, grid.voxel_mm), _BIAS_SIGMA_MM)
    prior = np.float32(1e-3)
    total, support = lattice.gather(tissue * magnitude), lattice.gather(tissue)
    return magnitude / lattice.spread((total + prior * typical) / (support + prior))
