"""Metal and air in or near the brain, which leave no usable phase round them.

Their field is a hundred times that of tissue. Once they lie outside the mask it is background,
and is removed like that of the sinuses. A bleed or a calcification is a few ppm at most, and stays.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Literal

import numpy as np

from qsmprep.core.numerics.boxes import extent, widened
from qsmprep.core.numerics.components import ConnectedComponents, joined_to
from qsmprep.core.numerics.distance import depth_mm, distance_to
from qsmprep.core.numerics.morphology import dilate
from qsmprep.core.numerics.sampling import indices_of
from qsmprep.core.reliability.field_gradients import DipoleFit, FieldGradients, Points
from qsmprep.core.reliability.outside_sources import distant_source_mm, nearby_source_mm
from qsmprep.core.reliability.surface_sources import surface_sources
from qsmprep.core.types import Echoes, Grid, Mask, Volume

Kind = Literal["lead", "void", "outside"]

_DARK = 0.35  # a void's blurred edge has this share of the tissue's signal in the first echo
_STEEP_PPM_PER_MM = 0.12  # a healthy head passes this only next to its air cavities
_RIM_MM = 4.5  # the surface of any mask has dark and steep voxels
_DEEP_MM = 8.0
_SMALLEST_MM3 = 60.0
_SHELL_MM = (3.5, 10.0)  # from a void; nearer, its exact shape matters
_MARGIN_MM = 4.0
_MOST_FITS, _FEWEST_POINTS = 24, 20

# Blood and calcium stay below this, and air is 9 ppm.
_STRONGEST_TISSUE_PPM = 2.5
# Moments in ppm mm³: a bubble of 5 mm; twice all the deep veins; a bleed of 2 cm.
_LEAST_MOMENT, _LEAD_MOMENT, _LARGE_MOMENT = 500.0, 1500.0, 6000.0
_LEAD_LENGTH_MM, _LEAD_SLENDERNESS = 20.0, 3.5
# The widest void that a vein makes, by the first echo's phase: 10, 25 and 50 ms at 3 T.
_RADIANS_PER_PPM, _VEIN_VOID_MM2 = (8.0, 20.0, 40.0), (0.0, 12.0, 60.0)
_POOR_FIT, _GOOD_FIT = 0.2, 0.5  # shares of the variance explained


@dataclass(frozen=True)
class StrongSource:
    kind: Kind
    centre_mm: Points  # from the first voxel, along the array's axes


def find_strong_sources(
    echoes: Echoes, mask: Mask, grid: Grid, *, outside_too: bool
) -> tuple[list[StrongSource], Mask]:
    """The sources, and the mask without the voxels whose phase they spoil.

    Sources outside the mask are told from the sinuses by their place and their strength, which
    only holds for a human head: ``outside_too`` says whether it is one.
    """
    if min(span.stop - span.start for span in extent(mask)) < 3:
        return [], mask
    gradients = FieldGradients.measure(echoes, mask, grid)
    lattice = gradients.grid
    depths_mm = depth_mm(gradients.mask, lattice.voxel_mm, 1.5 * _DEEP_MM)
    slope = gradients.ppm_per_mm() * (depths_mm > _RIM_MM)
    disturbed = (gradients.empty & (depths_mm > _RIM_MM)) | (slope > _STEEP_PPM_PER_MM)

    sources, spoiled = [], np.zeros(disturbed.shape, bool)
    for region in _regions(disturbed, lattice):
        source = None
        if (empty := region & gradients.empty).any():
            source = _source_in_void(gradients, empty, region, depths_mm, echoes.radians_per_ppm[0])
        if not source and outside_too and (at := nearby_source_mm(gradients, region)) is not None:
            source = StrongSource("outside", at)
        if source:
            sources.append(source)
            spoiled |= _spoiled(gradients, region)
    if outside_too:
        known_mm = [source.centre_mm for source in sources]
        beside_gaps = slope * ~dilate(spoiled, lattice, _SHELL_MM[1]) if sources else slope
        found = surface_sources(gradients, beside_gaps, echoes.magnitude[0], known_mm)
        for centre_mm, is_on_the_brain in found:
            sources.append(StrongSource("void" if is_on_the_brain else "outside", centre_mm))
        if not sources and (at := distant_source_mm(gradients, slope, echoes)) is not None:
            sources.append(StrongSource("outside", at))
    return sources, _without(mask, spoiled, gradients) if spoiled.any() else mask


def _regions(disturbed: Mask, lattice: Grid) -> Iterator[Mask]:
    """The largest clusters. They are joined across small gaps, as along a slanting lead."""
    if not disturbed.any():
        return
    pieces = ConnectedComponents(dilate(disturbed, lattice, max(lattice.voxel_mm)))
    numbers = pieces.numbers_of(disturbed)
    volumes_mm3 = np.bincount(numbers) * prod(lattice.voxel_mm)
    where = np.flatnonzero(disturbed)
    for number in np.argsort(-volumes_mm3)[:_MOST_FITS]:
        if volumes_mm3[number] >= _SMALLEST_MM3:
            region = np.zeros(disturbed.shape, bool)
            region.ravel()[where[numbers == number]] = True
            yield region


def _source_in_void(
    gradients: FieldGradients,
    empty: Mask,
    region: Mask,
    depths_mm: Volume,
    first_rad_per_ppm: float,
) -> StrongSource | None:
    """A void in the mask whose field is too strong for tissue."""
    lattice = gradients.grid
    voxel_mm3 = prod(lattice.voxel_mm)
    void = dilate(empty, lattice, 2.5) & (gradients.first < _DARK) & gradients.mask
    away_mm = distance_to(void | (region & ~gradients.usable), lattice.voxel_mm, _SHELL_MM[1] + 1)
    shell = (away_mm > _SHELL_MM[0]) & (away_mm < _SHELL_MM[1])
    around = gradients.first[shell & gradients.mask]
    shell &= gradients.usable & (depths_mm > _RIM_MM)
    # A vein in a specimen that is much darker than its fluid has dark surroundings too.
    if np.count_nonzero(shell) < _FEWEST_POINTS or np.median(around) < _DARK:
        return None
    fit = DipoleFit(gradients, indices_of(shell))
    points = gradients.positions_mm(indices_of(empty))
    body = fit.of_body(points)
    width_mm, length_mm = _width_and_length_mm(points)
    is_deep = depths_mm[empty].mean() > _DEEP_MM
    if is_deep and length_mm > max(_LEAD_LENGTH_MM, _LEAD_SLENDERNESS * width_mm):
        # A lead along B0 has hardly any field, so its void alone must tell it from a vein.
        vein_mm2 = np.interp(first_rad_per_ppm, _RADIANS_PER_PPM, _VEIN_VOID_MM2)
        is_wide = len(points) * voxel_mm3 / length_mm > vein_mm2
        is_lead = is_wide or body.moment_ppm_mm3 > _LEAD_MOMENT
        return StrongSource("lead", body.centre_mm) if is_lead else None

    # Dephasing widens the void of a small piece of metal, which then is better seen as a point.
    point = fit.of_point(body.centre_mm, 0.5 * length_mm + _RIM_MM)
    best = max(body, point, key=lambda dipole: dipole.explained) if is_deep else point
    # A sinus empties the voxels above it too, but its centre lies well outside.
    if not is_deep and np.linalg.norm(points - point.centre_mm, axis=1).min() > _DEEP_MM:
        return None
    least = _STRONGEST_TISSUE_PPM * np.count_nonzero(void) * voxel_mm3
    is_strong = abs(best.moment_ppm_mm3) > np.clip(least, _LEAST_MOMENT, _LARGE_MOMENT)
    fits = best.explained > (_POOR_FIT if is_deep else _GOOD_FIT)
    return StrongSource("void", best.centre_mm) if is_strong and fits else None


def _width_and_length_mm(points: Points) -> tuple[float, float]:
    """Of the rod that has the points' spread."""
    centred = points - points.mean(axis=0)
    variances = np.maximum(np.linalg.eigvalsh(centred.T @ centred / len(points)), 0)
    return float(4 * np.sqrt(variances[1])), float(np.sqrt(12 * variances[2]))


def _spoiled(gradients: FieldGradients, region: Mask) -> Mask:
    """The unusable voxels of a region, followed through the rim to the surface."""
    near = dilate(region, gradients.grid, _RIM_MM + 2) & gradients.mask
    unusable = near & ~gradients.usable
    return joined_to(unusable | region, region) & unusable


def _without(mask: Mask, spoiled: Mask, gradients: FieldGradients) -> Mask:
    seeds = np.zeros(mask.shape, bool)
    seeds[gradients.voxels] = spoiled
    grid = gradients.scan_grid
    box = widened(extent(seeds), _MARGIN_MM, grid.voxel_mm, mask.shape)
    kept = mask.copy()
    kept[box] &= ~dilate(seeds[box], grid, _MARGIN_MM)
    return kept
