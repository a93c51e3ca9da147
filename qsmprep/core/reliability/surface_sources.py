"""Metal and air at the surface of a human brain, whose void the mask has left out already.

What remains is a patch of steep field with the shape of one dipole's. The sinuses, the ears and
the air round the head make such patches too. But their dipoles lie well away from the brain, and
they leave the scalp its signal.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.sampling import indices_of
from qsmprep.core.reliability.field_gradients import Dipole, DipoleFit, FieldGradients, Points
from qsmprep.core.reliability.scalp_gaps import scalp_gaps_mm
from qsmprep.core.types import Volume

_AIR_PPM = 9.4
_STEEP_PPM_PER_MM = 0.05
_PATCH_MM = 14.0
_PATCHES_PER_ZONE = 3
_FEWEST_POINTS, _POINTS_FOR_A_GLANCE, _POINTS = 20, 50, 300
_LEAST_MOMENT_PPM_MM3 = 4e3  # a bubble of 9 mm
_LEAST_BEYOND_PPM_MM3 = 2e4  # less than this leaves the scalp its signal
# The brain's share of a source's surroundings. It is 0.5 or more for one that lies on the brain.
# In simulated heads the ears reach 0.34, and the air behind the head 0.25.
_BESIDE, _ON_THE_BRAIN, _SUNK_IN = 0.28, 0.45, 0.6
_SURROUNDINGS_MM = (3.0, 9.0)  # beyond the ball of air that has the source's moment
# Shares of the variance explained. The air round a simulated vault reaches 0.77.
_FAIR_FIT, _GOOD_FIT, _CLOSE_FIT = 0.35, 0.6, 0.9
# Cosines, as seen from the brain's middle. They allow for a head that is pitched by 20°.
_ABOVE, _BELOW, _AHEAD, _BEHIND = 0.3, -0.2, 0.7, -0.55
_WHOLE_BRAIN_MM = 100.0  # the middle of a lower mask may be level with the ears


class SurfaceSource(NamedTuple):
    centre_mm: Points
    is_on_the_brain: bool


class _Search:
    def __init__(self, gradients: FieldGradients, ppm_per_mm: Volume) -> None:
        self._gradients, self._ppm_per_mm = gradients, ppm_per_mm

    def peaks(self) -> Iterator[Points]:
        """The steepest places of each zone. A healthy head is the steeper, the lower one looks."""
        steep = indices_of((self._ppm_per_mm > _STEEP_PPM_PER_MM) & self._gradients.usable)
        points, slopes = self._gradients.positions_mm(steep), self._ppm_per_mm[*steep.T]
        up, forward = self._cosines(points)
        high, low = up > _ABOVE / 2, up < _BELOW
        for zone in (high, ~high & ~low, low & (forward < _BEHIND)):
            within, left = points[zone], slopes[zone]
            for _ in range(_PATCHES_PER_ZONE):
                if left.any():
                    yield (peak := within[left.argmax()])
                    left[_apart_mm(within, peak) < 2 * _PATCH_MM] = 0

    def on_the_brain(self, peak: Points) -> SurfaceSource | None:
        """A source that has bitten into the mask, or touches it."""
        rough = self._fit(peak, _PATCH_MM, peak, _PATCH_MM, _POINTS_FOR_A_GLANCE)
        if not rough or self._brain_share(rough) < _BESIDE / 2:
            return None
        start, radius_mm = rough.centre_mm, max(_air_radius_mm(rough), 8) + _PATCH_MM
        dipole = self._fit(start, radius_mm, start, _PATCH_MM / 2, _POINTS)
        if not dipole or dipole.moment_ppm_mm3 < _LEAST_MOMENT_PPM_MM3:
            return None
        core = self._within(dipole.centre_mm, 0, max(self._gradients.grid.voxel_mm))
        if len(core) and self._gradients.mask[*core.T].all():
            return None  # a bleed, or a void that has been weighed as a part of the mask
        share, (up, forward) = self._brain_share(dipole), self._cosines(dipole.centre_mm)
        is_far_from_sinuses = forward < _BEHIND or (up > _ABOVE and forward < _AHEAD)
        is_near = share > (_BESIDE if is_far_from_sinuses else _ON_THE_BRAIN)
        if dipole.explained > _CLOSE_FIT and forward < _AHEAD:
            is_near = is_near or self._is_on_the_vault(dipole.centre_mm)
        fits = dipole.explained > (_FAIR_FIT if share > _SUNK_IN else _GOOD_FIT)
        return SurfaceSource(dipole.centre_mm, share > _ON_THE_BRAIN) if is_near and fits else None

    def in_the_scalp(self, under_gap: Points) -> SurfaceSource | None:
        """One that darkens scalp and brain so far that the mask ends well short of it."""
        if not self._is_on_the_vault(under_gap):
            return None
        start = under_gap + _PATCH_MM * self._outward(under_gap)
        dipole = self._fit(under_gap, 2 * _PATCH_MM, start, _PATCH_MM, _POINTS)
        if not dipole or dipole.moment_ppm_mm3 < _LEAST_BEYOND_PPM_MM3:
            return None
        is_found = dipole.explained > _FAIR_FIT and self._is_on_the_vault(dipole.centre_mm)
        return SurfaceSource(dipole.centre_mm, False) if is_found else None

    def _fit(
        self, around: Points, radius_mm: float, start: Points, reach_mm: float, count: int
    ) -> Dipole | None:
        near = self._within(around, 0, radius_mm)
        near = near[self._gradients.usable[*near.T] & (self._ppm_per_mm[*near.T] > 0)]
        if len(near) < _FEWEST_POINTS:
            return None
        dipole = DipoleFit(self._gradients, near, count).of_point(start, reach_mm)
        return dipole if dipole.moment_ppm_mm3 > _LEAST_MOMENT_PPM_MM3 / 10 else None

    def _outward(self, points: Points) -> Points:
        offsets = points - self._gradients.middle_mm
        return offsets / (np.linalg.norm(offsets, axis=-1, keepdims=True) + 1e-6)

    def _cosines(self, points: Points) -> tuple[Volume, Volume]:
        up, forward, _ = self._outward(points).T
        return up, forward

    def _is_on_the_vault(self, point: Points) -> bool:
        height_mm = len(self._gradients.mask) * self._gradients.grid.voxel_mm[0]
        return bool(self._cosines(point)[0] > (_BELOW if height_mm > _WHOLE_BRAIN_MM else _ABOVE))

    def _brain_share(self, dipole: Dipole) -> float:
        inner_mm, outer_mm = _air_radius_mm(dipole) + np.array(_SURROUNDINGS_MM)
        inside = self._gradients.mask[*self._within(dipole.centre_mm, inner_mm, outer_mm).T]
        shell_mm3 = 4 / 3 * np.pi * (outer_mm**3 - inner_mm**3)
        return float(inside.sum() * np.prod(self._gradients.grid.voxel_mm) / shell_mm3)

    def _within(self, centre: Points, inner_mm: float, outer_mm: float) -> NDArray[np.intp]:
        """The lattice's indices between two distances from a centre."""
        voxel_mm, shape = np.array(self._gradients.grid.voxel_mm), self._gradients.mask.shape
        middle = (centre - self._gradients.positions_mm(np.zeros(3, np.intp))) / voxel_mm
        low = np.clip(middle - outer_mm / voxel_mm, 0, shape).astype(int)
        high = np.clip(middle + outer_mm / voxel_mm + 1, 0, shape).astype(int)
        offsets_mm = [(np.arange(low[a], high[a]) - middle[a]) * voxel_mm[a] for a in range(3)]
        z, y, x = np.ix_(*offsets_mm)
        squares = z**2 + y**2 + x**2
        return indices_of((squares >= inner_mm**2) & (squares < outer_mm**2)) + low


def surface_sources(
    gradients: FieldGradients, ppm_per_mm: Volume, magnitude: Volume, known_mm: list[Points]
) -> Iterator[SurfaceSource]:
    """The sources of the steepest patches and of gaps in the scalp, but not the known ones."""
    search = _Search(gradients, ppm_per_mm)
    gaps = scalp_gaps_mm(magnitude, gradients.scan_grid, gradients.middle_mm)
    for source in chain(map(search.on_the_brain, search.peaks()), map(search.in_the_scalp, gaps)):
        if source and all(_apart_mm(source.centre_mm, at) > 1.5 * _PATCH_MM for at in known_mm):
            known_mm = [*known_mm, source.centre_mm]
            yield source


def _air_radius_mm(dipole: Dipole) -> float:
    return float(np.cbrt(dipole.moment_ppm_mm3 / (_AIR_PPM * 4 / 3 * np.pi)))


def _apart_mm(points: Points, centre: Points) -> Volume:
    return np.linalg.norm(points - centre, axis=-1)
