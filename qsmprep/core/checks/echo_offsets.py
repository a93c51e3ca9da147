"""Phase offsets and ramps that single echoes have, from eddy currents, delays or the receiver.

True phase is a straight line in time, so what an echo has beyond the line through the others
holds no anatomy. A plane is fitted to it. Were the wrong echo blamed, the field would be off by
a plane, which background removal takes out.
"""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.sampling import lattice
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.tissue import TISSUE, signal_level
from qsmprep.core.types import Echoes, Volume

Planes = NDArray[np.float64]  # three slopes in radians a voxel, then the value at the centre

# Myelin water bends a brain's phase by less, and less moves a map by about 1 ppb.
LEAST_RAD = 0.1
_LEAST_COHERENCE = 0.5
_OUTLIER_RAD = 0.4
_FEWEST_SAMPLES = 200


@dataclass(frozen=True)
class EchoOffsets:
    planes: Planes  # a row an echo
    centre: NDArray[np.float64]
    sizes_rad: NDArray[np.float64]  # each plane's root mean square over the object

    def to_correct(self, least_rad: float = LEAST_RAD) -> list[int]:
        """The echoes to correct. Once one needs it, so do those with a tenth as much."""
        least = least_rad / 10 if self.sizes_rad.max() > least_rad else np.inf
        return np.flatnonzero(self.sizes_rad > least).tolist()


class _Samples:
    """The voxels of a lattice that have signal, and planes through wrapped phase on them."""

    def __init__(self, picks: tuple[slice, ...], strength: Volume) -> None:
        self._strides = [pick.step for pick in picks]
        self._strength, self.tissue = strength, strength > 0
        voxels, self._weights = np.mgrid[picks][:, self.tissue], np.square(strength[self.tissue])
        self.centre = voxels @ self._weights / self._weights.sum()
        self.design = np.column_stack([voxels.T - self.centre, np.ones(len(self._weights))])
        self._moments = (self.design.T * self._weights) @ self.design / self._weights.sum()

    def rough_plane(self, phase: Volume) -> Planes:
        phasors, plane = self._strength * (np.cos(phase) + 1j * np.sin(phase)), np.zeros(4)
        for axis, stride in enumerate(self._strides):
            along = np.moveaxis(phasors, axis, 0)
            plane[axis] = np.angle(np.vdot(along[:-1], along[1:])) / stride
        left = wrap((phase[self.tissue] - self.design @ plane).astype(np.float32))
        plane[3] = np.arctan2(np.sin(left) @ self._weights, np.cos(left) @ self._weights)
        return plane

    def fit_plane(self, phase: Volume) -> Planes:
        """The plane that most voxels agree on; 0 if they agree on none."""
        plane, values = self.rough_plane(phase), phase[self.tissue]
        for _ in range(6):
            left = wrap((values - self.design @ plane).astype(np.float32))
            trusted = self.design.T * (self._weights / (1 + (left / _OUTLIER_RAD) ** 2) ** 2)
            plane += np.linalg.lstsq(trusted @ self.design, trusted @ left)[0]
        coherence = np.average(np.cos(values - self.design @ plane), weights=self._weights)
        return plane * (coherence > _LEAST_COHERENCE)

    def volume(self, plane: Planes) -> Volume:
        values = np.zeros(self.tissue.shape, np.float32)
        values[self.tissue] = self.design @ plane
        return values

    def sizes_rad(self, planes: Planes) -> NDArray[np.float64]:
        return np.sqrt(np.abs(np.sum(planes @ self._moments * planes, axis=-1)))


def measure_offsets(echoes: Echoes) -> EchoOffsets | None:
    """Each echo's plane, for three echoes or more; None if too little has signal."""
    picks = lattice(echoes.phase.shape[1:], 20_000)
    level = signal_level(echoes.magnitude[2]) or 1.0
    strength = np.minimum(echoes.magnitude[2][picks] / np.float32(level), 1)
    strength *= (strength > TISSUE) & echoes.magnitude[:2, *picks].all(axis=0)
    if np.count_nonzero(strength) < _FEWEST_SAMPLES:
        return None
    samples = _Samples(picks, strength)
    after = [time - echoes.times_s[0] for time in echoes.times_s]
    advance = echoes.phase[:, *picks] - echoes.phase[0][picks]

    # Uneven spacing scales the first advance, so it must wrap in as few voxels as may be.
    trend = samples.volume(samples.rough_plane(advance[1]))
    unwrapped = trend + wrap(advance[1] - trend)
    planes = np.zeros((len(after), 4))
    for echo in range(2, len(after)):
        expected = unwrapped * (after[echo] / after[echo - 1])
        planes[echo] = samples.fit_plane(advance[echo] - expected)
        unwrapped = expected + wrap(advance[echo] - expected - samples.volume(planes[echo]))
    planes = _blame_fewest(planes, np.array(after), samples)
    return EchoOffsets(planes, samples.centre, samples.sizes_rad(planes))


def remove_plane(phase: Volume, plane: Planes, centre: NDArray[np.float64]) -> None:
    """Subtract a plane from one echo's phase, in place."""
    up, forward, right = (
        ((np.arange(length) - middle) * slope).astype(np.float32)
        for length, middle, slope in zip(phase.shape, centre, plane[:3], strict=True)
    )
    across = forward[:, None] + right + np.float32(plane[3])
    for one_slice, height in zip(phase, up, strict=True):
        one_slice[...] = wrap(one_slice - (across + height))


def _blame_fewest(planes: Planes, times_s: NDArray[np.float64], samples: _Samples) -> Planes:
    """The same planes less the line in time, through two echoes, that leaves least to remove."""
    candidates = []
    for (first, second), turns in product(combinations(range(len(planes)), 2), (0, -1, 1)):
        reach = (times_s - times_s[first]) / (times_s[second] - times_s[first])
        rise = planes[second] - planes[first] + [0, 0, 0, 2 * np.pi * turns]
        candidates.append(planes - planes[first] - reach[:, None] * rise)
    stacked = np.array(candidates)
    stacked[..., 3] = wrap(stacked[..., 3])
    # The root prefers one large offset to several small ones.
    return stacked[np.sqrt(samples.sizes_rad(stacked)).sum(axis=1).argmin()]
