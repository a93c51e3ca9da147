"""Metal and air beyond the surface of a human brain, which show only by their field.

Every head has air below the brain and in front of it. A source is abnormal if it lies elsewhere,
or is stronger than that air. The limits lie above what the sinuses and the ears gave in one real
head and in simulated ones, mostly by a factor of three.
"""

from math import prod

import numpy as np

from qsmprep.core.numerics.components import large_components
from qsmprep.core.numerics.morphology import dilate
from qsmprep.core.numerics.sampling import indices_of
from qsmprep.core.reliability.field_gradients import DipoleFit, FieldGradients, Points
from qsmprep.core.tissue import tissue_in
from qsmprep.core.types import Echoes, Mask, Volume

# Each limit holds above an elevation, in degrees, as seen from the brain's middle.
_STEEP_MM3 = ((25.0, 60.0), (-20.0, 3e3), (-90.0, 6e3))
_NEARBY_MOMENT_PPM_MM3 = ((-10.0, 12e3), (-90.0, 8e5))  # the first is twice a 2 cm bleed's
_DISTANT_MOMENT_PPM_MM3 = ((-10.0, 2e5), (-90.0, 2e6))  # the nose and mouth reach 1.2e6
_FRONTAL_SINUS_COSINE = 0.75  # a raised chin lifts it this far from straight ahead
_NEARBY_MM, _DISTANT_MM = 10.0, 20.0
_FEWEST_POINTS = 20
_GOOD_FIT, _FAIR_FIT = 0.5, 0.4  # shares of the variance explained
_SLOPING_PPM_PER_MM, _LEAST_SLOPING_MM3 = 0.04, 15e3
# Seen from the face, simulated air gives a third of this moment, or else half of this fit.
_DENTAL_MOMENT_PPM_MM3, _DENTAL_FIT = 5e5, 0.17
_SUSPECT_MOMENT_PPM_MM3 = 3e5  # seen from the brain
_MOUTH_MM, _MOUTH_RADIUS_MM = (-70.0, 65.0, 0.0), 50.0  # from the brain's middle
_FACE_SEARCH_MM = ((75.0, 35.0), (60.0, 15.0))  # the tissue that is used, and the reach


def nearby_source_mm(gradients: FieldGradients, steep: Mask) -> Points | None:
    """Where the source of a steep region lies, if it is abnormal: a screw, or air after surgery."""
    lattice, points = gradients.grid, gradients.positions_mm(indices_of(steep))
    centre = points.mean(axis=0)
    if len(points) * prod(lattice.voxel_mm) < _limit(_STEEP_MM3, centre - gradients.middle_mm):
        return None
    near = indices_of(dilate(steep, lattice, _NEARBY_MM) & gradients.usable)
    if len(near) < _FEWEST_POINTS:
        return None
    reach_mm = 2 * float(points.std(axis=0).max()) + _NEARBY_MM
    point = DipoleFit(gradients, near).of_point(centre, reach_mm)
    least = _limit(_NEARBY_MOMENT_PPM_MM3, point.centre_mm - gradients.middle_mm)
    return point.centre_mm if point.explained > _GOOD_FIT and point.moment_ppm_mm3 > least else None


def distant_source_mm(
    gradients: FieldGradients, ppm_per_mm: Volume, echoes: Echoes
) -> Points | None:
    """The same for the broadest slope, as from braces or a shunt's valve.

    Their void has taken the steepest voxels from the mask already, or never reached it.
    """
    sloping = large_components((ppm_per_mm > _SLOPING_PPM_PER_MM) & gradients.usable, 1.0)
    indices = indices_of(sloping)
    if len(indices) * prod(gradients.grid.voxel_mm) < _LEAST_SLOPING_MM3:
        return None
    centre = gradients.positions_mm(indices).mean(axis=0)
    outward = centre - gradients.middle_mm
    start = centre + _DISTANT_MM * outward / (np.linalg.norm(outward) + 1e-6)
    point = DipoleFit(gradients, indices).of_point(start, 2 * _DISTANT_MM)
    is_suspect = point.moment_ppm_mm3 > _SUSPECT_MOMENT_PPM_MM3
    if is_suspect and (dental_mm := _dental_work_mm(gradients, echoes)) is not None:
        return dental_mm
    least = _limit(_DISTANT_MOMENT_PPM_MM3, point.centre_mm - gradients.middle_mm)
    return point.centre_mm if point.explained > _FAIR_FIT and point.moment_ppm_mm3 > least else None


def _dental_work_mm(brain: FieldGradients, echoes: Echoes) -> Points | None:
    """From the brain, the air of the nose looks like one dipole too. From the face it does not."""
    magnitude, grid = echoes.magnitude[0], brain.scan_grid
    height, depth, _ = (brain.middle_mm / grid.voxel_mm).astype(int)
    face = np.zeros(magnitude.shape, bool)
    face[:height, depth:] = tissue_in(magnitude, np.s_[:height, depth:])
    if np.count_nonzero(face) * prod(grid.voxel_mm) < _LEAST_SLOPING_MM3:
        return None
    gradients = FieldGradients.measure(echoes, face, grid)
    indices = indices_of(gradients.usable)
    points = gradients.positions_mm(indices)
    centre = mouth = brain.middle_mm + np.array(_MOUTH_MM, np.float32)
    for radius_mm, reach_mm in _FACE_SEARCH_MM:
        near = indices[np.linalg.norm(points - centre, axis=1) < radius_mm]
        if len(near) < 10 * _FEWEST_POINTS:
            return None
        centre, moment, explained = DipoleFit(gradients, near, 800).of_point(centre, reach_mm)
    is_metal = moment > _DENTAL_MOMENT_PPM_MM3 and explained > _DENTAL_FIT
    return centre if is_metal and np.linalg.norm(centre - mouth) < _MOUTH_RADIUS_MM else None


def _limit(by_elevation: tuple[tuple[float, float], ...], offset_mm: Points) -> float:
    up, forward, _ = offset_mm / (np.linalg.norm(offset_mm) + 1e-6)
    elevation = np.degrees(np.arcsin(min(up, -0.25) if forward > _FRONTAL_SINUS_COSINE else up))
    return next(limit for lowest, limit in by_elevation if elevation >= lowest)
