"""Moving registered labels onto the nuclei that susceptibility and R2* show."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from qsmprep.core.labels.iron import adult_voxel_mm, iron_image
from qsmprep.core.labels.matching import SCALES, Scene, match_scene
from qsmprep.core.labels.nuclei import Nucleus
from qsmprep.core.labels.outline import REACH_MM, fit_outline, signed_depth
from qsmprep.core.labels.placement import judge_labels, nuclei_show
from qsmprep.core.labels.structures import find_structures
from qsmprep.core.labels.warp import SmoothField, sample_labels, sample_with_slopes
from qsmprep.core.numerics.boxes import extent, widened
from qsmprep.core.numerics.distance import distance_to
from qsmprep.core.types import Grid, Labels, Mask, Volume

# Lengths are an adult's, and shrink with the brain.
MOST_SHIFT_MM = 6.0  # the registration missed a real brain's nigra by 5
_FADE_MM = 10.0  # beyond the nuclei's reach, the warp falls to nothing over this distance
_SURROUND_MM = 2.0  # the tissue that a nucleus is set against
_SPILL_MM = 1.0  # this near another nucleus, an outline would follow that one's iron


def refine_labels(
    labels: Labels,
    nuclei: Mapping[int, Nucleus],
    chi: Volume,
    r2star: Volume | None,
    mask: Mask,
    grid: Grid,
) -> Labels:
    """The labels, with the ``nuclei`` among them on their iron. Others near them move along.

    If the maps do not show the nuclei, the very array that was given is returned.
    """
    is_nucleus = np.isin(labels, list(nuclei))
    if not (is_nucleus & mask).any() or min(labels.shape) < 2:
        return labels
    voxel_mm = adult_voxel_mm(mask, grid)
    reach_mm = MOST_SHIFT_MM + _FADE_MM
    box = widened(extent(is_nucleus), reach_mm, voxel_mm, labels.shape)
    distance = distance_to(is_nucleus[box], tuple(voxel_mm), reach_mm)
    near = distance < MOST_SHIFT_MM
    iron = iron_image(chi[box], None if r2star is None else r2star[box], mask[box], near)

    structures = find_structures(labels[box], nuclei)
    shifts_mm = _find_warp(labels[box], structures, nuclei, iron, mask[box], near, voxel_mm)
    shifts_mm /= (1 + (np.linalg.norm(shifts_mm, axis=0) / MOST_SHIFT_MM) ** 8) ** (1 / 8)
    shifts_mm *= np.sin(np.pi / 2 * ((reach_mm - distance) / _FADE_MM).clip(0, 1)) ** 2
    moving, refined = distance < reach_mm, labels.copy()
    points = np.nonzero(moving) + shifts_mm[:, moving] / voxel_mm[:, None]
    refined[box][moving] = sample_labels(labels[box], points)
    _redraw_nuclei(refined[box], labels[box], structures, shifts_mm, iron, mask[box], voxel_mm)
    of_nuclei = refined * np.isin(refined, list(nuclei))
    placements = judge_labels(of_nuclei, labels, nuclei, chi, r2star, mask, grid)
    return refined if nuclei_show(placements) else labels


def _find_warp(
    labels: Labels,
    structures: Labels,
    nuclei: Mapping[int, Nucleus],
    iron: Volume,
    mask: Mask,
    near: Mask,
    voxel_mm: NDArray[Any],
) -> Volume:
    """For each voxel, the way in mm to where its label is now."""
    inner = widened(extent(near), 1.0, voxel_mm, near.shape)
    scene = Scene.at_1_mm(structures[inner], iron[inner], mask[inner], near[inner], voxel_mm)
    typical = np.zeros(structures.max() + 1)
    for index, nucleus in nuclei.items():
        own = np.unique(structures[labels == index])
        typical[own] = np.maximum(typical[own], nucleus.contrast)
    planes = [
        (np.arange(length) - span.start) * size
        for length, span, size in zip(near.shape, inner, voxel_mm, strict=True)
    ]
    field = SmoothField(SCALES, scene.lengths_mm, planes)
    return np.stack([field(coefficients) for coefficients in match_scene(scene, typical)])


def _redraw_nuclei(
    warped: Labels,
    labels: Labels,
    structures: Labels,
    shifts_mm: Volume,
    iron: Volume,
    mask: Mask,
    voxel_mm: NDArray[Any],
) -> None:
    """Replace the nuclei in ``warped`` by the ``labels``' own, each with its outline fitted."""
    taken = np.isin(warped, np.unique(labels[structures > 0]))
    before, claims = warped.copy(), np.zeros(labels.shape, np.float32)
    warped[taken] = 0
    spill_sizes = tuple(np.minimum(voxel_mm, _SPILL_MM))  # a voxel at least, along each axis
    for number, span in enumerate(scipy.ndimage.find_objects(structures), 1):
        box = widened(span, MOST_SHIFT_MM + REACH_MM, voxel_mm, labels.shape)
        inside = structures[box] == number
        depth = signed_depth(inside, voxel_mm)
        voxels = np.indices(inside.shape, np.float32).reshape(3, -1)
        own_shifts_mm = shifts_mm[:, *box].reshape(3, -1)
        points = (voxels + own_shifts_mm / voxel_mm[:, None]).astype(np.float32)
        depths = sample_with_slopes(depth, points)[0]
        close, counted = (depths > -max(mm, voxel_mm.max()) for mm in (REACH_MM, _SURROUND_MM))
        is_other = taken[box] & ~np.isin(before[box], np.unique(labels[box][inside]))
        is_other = distance_to(is_other, spill_sizes, 2 * _SPILL_MM) < 1.1 * _SPILL_MM
        counted &= (mask[box] & ~is_other).ravel()
        slide_mm, level_mm = fit_outline(
            depth, points.compress(counted, 1), iron[box].ravel()[counted], voxel_mm
        )

        total_mm = own_shifts_mm[:, close] + slide_mm[:, None]
        total_mm /= np.maximum(1, np.linalg.norm(total_mm, axis=0) / MOST_SHIFT_MM)
        points = (voxels[:, close] + total_mm / voxel_mm[:, None]).astype(np.float32, order="C")
        claim = sample_with_slopes(depth, points)[0] - level_mm
        won = claim > claims[box].ravel()[close]
        where = tuple(voxels[:, close][:, won].astype(np.intp))
        claims[box][where] = claim[won]
        warped[box][where] = sample_labels(_nearest(labels[box], inside, voxel_mm), points[:, won])


def _nearest(labels: Labels, inside: Mask, voxel_mm: NDArray[Any]) -> Labels:
    """Everywhere, the nearest of the labels that are inside."""
    if (indices := np.unique(labels[inside])).size == 1:
        return np.broadcast_to(indices[0], labels.shape)
    return labels[tuple(scipy.ndimage.distance_transform_edt(~inside, voxel_mm, False, True))]
