"""How well each label sits on what susceptibility and R2* show."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from qsmprep.core.findings import Finding
from qsmprep.core.labels.iron import adult_voxel_mm, iron_image
from qsmprep.core.labels.nuclei import Nucleus
from qsmprep.core.labels.structures import find_structures
from qsmprep.core.numerics.boxes import extent, widened
from qsmprep.core.numerics.distance import distance_to
from qsmprep.core.regions import Placement, ranked
from qsmprep.core.types import Grid, Labels, Mask, Volume

# On a real brain and simulated ones, nuclei that were found lay above both limits, and most of
# those that were missed by 2 mm or more below one (docs/validation/labels.md).
LEAST_FIT = 0.35
_LEAST_SHARE_OF_BEST = 0.85
_SURROUND_MM = 2.0
_TRIAL_SHIFT_MM = 2.0
_LEAST_VOXELS = 4
_MOST_VOXELS = 20_000  # a large region is judged on a sample


def judge_labels(
    labels: Labels,
    before: Labels,
    nuclei: Mapping[int, Nucleus],
    chi: Volume,
    r2star: Volume | None,
    mask: Mask,
    grid: Grid,
) -> dict[int, Placement]:
    """The placement of each label in the image, which lay at ``before`` until it was refined."""
    if not (labelled := (labels != 0) | (before != 0)).any():
        return {}
    voxel_mm = adult_voxel_mm(mask, grid)
    box = widened(extent(labelled), _SURROUND_MM + _TRIAL_SHIFT_MM, voxel_mm, labels.shape)
    labels, before, mask = labels[box], before[box], mask[box]
    structures = find_structures(labels, nuclei)
    where = scipy.ndimage.maximum_filter(structures > 0, 5) if structures.any() else labels != 0
    iron = iron_image(chi[box], None if r2star is None else r2star[box], mask, where)
    of_structure = [
        _judge_structure(structures, number, span, iron, mask, voxel_mm)
        for number, span in enumerate(scipy.ndimage.find_objects(structures), 1)
    ]

    (ranks, indices), was_at, is_at = ranked(labels), _centres(before), _centres(labels)
    placements = {}
    for rank, span in enumerate(scipy.ndimage.find_objects(ranks), 1):
        index = int(indices[rank])
        if index in nuclei:
            # A label of both sides is as good as its worse one.
            sizes = np.bincount(structures[span][ranks[span] == rank])
            own = [of_structure[number - 1] for number in np.flatnonzero(sizes > sizes.max() / 4)]
            fit, verdict = min(
                own, key=lambda pair: (pair[1] != "poor", pair[0] is None, pair[0] or 0)
            )
        else:
            fit, verdict = _fit_of_region(ranks, rank, span, iron, mask, voxel_mm), "unchecked"
        shift_mm = np.linalg.norm((is_at[index] - was_at[index]) * grid.voxel_mm)
        placements[index] = Placement(
            None if fit is None else round(fit, 3), verdict, round(float(shift_mm), 2)
        )
    # A label that the refinement lost is no row to pass over in silence.
    lost = (was_at.keys() - is_at.keys()) & nuclei.keys()
    return placements | dict.fromkeys(lost, Placement(None, "poor"))


def nuclei_show(placements: Mapping[int, Placement]) -> bool:
    """Where they do not, as in an infant, labels that are fitted wander after noise."""
    fits = [own.fit or 0.0 for own in placements.values() if own.placement != "unchecked"]
    return bool(fits) and bool(np.median(fits) >= LEAST_FIT)


def describe_placements(
    placements: Mapping[int, Placement], names: Mapping[int, str], *, is_refined: bool
) -> Finding:
    checked = {i: own for i, own in placements.items() if own.placement != "unchecked"}
    outcome = "fitted to the maps" if is_refined else "not moved"
    if not checked:
        reason = "the map shows no region that is known as an iron-rich nucleus"
        return Finding("labels", f"{outcome}, and not checked: {reason}")
    evidence = {
        "least_fit": min(own.fit or 0.0 for own in checked.values()),
        "largest_shift_mm": max(own.shift_mm for own in checked.values()),
    }
    if not (poor := [names[i] for i, own in sorted(checked.items()) if own.placement == "poor"]):
        return Finding("labels", f"{outcome}; every nucleus's label fits", evidence)
    warning = (
        f"These labels fit the maps poorly: {', '.join(poor)}. Their values may belong to other "
        "tissue, or the nuclei may have too little iron to show. Look at them in the report; if "
        "they are misplaced, leave out their rows or supply a segmentation."
    )
    outcome += f"; {len(poor)} of {len(checked)} fit poorly"
    return Finding("labels", outcome, evidence, warning)


def _judge_structure(
    structures: Labels,
    number: int,
    span: tuple[slice, ...],
    iron: Volume,
    mask: Mask,
    voxel_mm: NDArray[Any],
) -> tuple[float | None, Any]:
    """A nucleus is poorly placed if it hardly shows, or would show clearly better nearby."""
    steps = np.maximum(1, np.round(_TRIAL_SHIFT_MM / voxel_mm)).astype(int)
    box = widened(span, _SURROUND_MM + _TRIAL_SHIFT_MM, voxel_mm, structures.shape)
    inside = structures[box] == number
    # Other nuclei are left out: a dim one would otherwise fit best on its bright neighbour.
    has_value = np.pad(mask[box] & (inside | (structures[box] == 0)), steps[:, None])
    values = np.pad(iron[box], steps[:, None]).ravel()
    voxels = np.flatnonzero(np.pad(_with_surround(inside, voxel_mm), steps[:, None]))
    voxels = voxels[:: 1 + voxels.size // _MOST_VOXELS]
    is_inside = np.pad(inside, steps[:, None]).ravel()[voxels]
    fits = {}
    for way in product((0, -1, 1), repeat=3):
        moved = voxels + (steps * way) @ has_value.strides
        counted = has_value.ravel()[moved]
        fits[way] = _correlation(is_inside[counted], values[moved[counted]])
    if (fit := fits[0, 0, 0]) is None:
        return None, "unchecked"
    best = max(other for other in fits.values() if other is not None)
    return fit, "good" if fit >= max(LEAST_FIT, _LEAST_SHARE_OF_BEST * best) else "poor"


def _fit_of_region(
    ranks: Labels,
    rank: int,
    span: tuple[slice, ...],
    iron: Volume,
    mask: Mask,
    voxel_mm: NDArray[Any],
) -> float | None:
    """It may be darker than its surroundings as well as brighter."""
    box = widened(span, _SURROUND_MM, voxel_mm, ranks.shape)
    step = 1 + int(ranks[box].size ** (1 / 3) / (4 * _MOST_VOXELS) ** (1 / 3))
    box = tuple(slice(along.start, along.stop, step) for along in box)
    inside = ranks[box] == rank
    counted = _with_surround(inside, step * voxel_mm) & mask[box]
    fit = _correlation(inside[counted], iron[box][counted])
    return None if fit is None else abs(fit)


def _with_surround(inside: Mask, voxel_mm: NDArray[Any]) -> Mask:
    sizes = tuple(np.minimum(voxel_mm, _SURROUND_MM))
    # A tenth more, so that two voxels of a little over 1 mm still count.
    return distance_to(inside, sizes, 2 * _SURROUND_MM) <= 1.1 * _SURROUND_MM


def _correlation(is_inside: Mask, values: Volume) -> float | None:
    """That of a region and its surroundings with the values, as if both were of one size."""
    inner, outer = values[is_inside], values[~is_inside]
    if min(inner.size, outer.size) < _LEAST_VOXELS:
        return None
    step = (inner.mean() - outer.mean()) / 2
    return float(step / np.sqrt(step**2 + (inner.var() + outer.var()) / 2 + 1e-12))


def _centres(labels: Labels) -> dict[int, NDArray[Any]]:
    voxels = np.nonzero(labels)
    indices, ranks, counts = np.unique(labels[voxels], return_inverse=True, return_counts=True)
    centres = np.stack([np.bincount(ranks, along) / counts for along in voxels], axis=1)
    return dict(zip(indices.tolist(), centres, strict=True))
