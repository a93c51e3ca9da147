"""Each method's values in the same regions: an atlas's, or some that need none."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.distance import depth_mm
from qsmprep.core.regions import ranked
from qsmprep.core.types import Labels, Mask
from qsmprep.derivatives.quality import Region
from qsmprep.inspection.maps import Maps

_RIM_MM = 6.0
_EXTREME_PERCENT = 2

# A region's name, and what picks its voxels out of those that all methods share.
Selections = Iterator[tuple[str, NDArray[Any]]]


def shared_mask(maps: Maps) -> Mask:
    """Where every method has a value."""
    return np.logical_and.reduce([result.chi_mask for result in maps.results])


def voxels_by_label(labels: Labels) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each label but 0, with the indices of its voxels in a row for each axis."""
    from scipy import ndimage

    ranks, indices = ranked(labels)
    if ranks.any():
        for rank, voxels in ndimage.value_indices(ranks, ignore_value=0).items():
            yield int(indices[rank]), np.array(voxels)


def compare_regions(maps: Maps) -> list[Region]:
    if not maps.results or (maps.labels is None and len(maps.results) == 1):
        return []
    shared = shared_mask(maps)
    chi = {result.method: result.chi[shared] for result in maps.results}
    if maps.labels is None:
        selections = _generic_regions(maps, shared, np.mean(list(chi.values()), axis=0))
    else:
        selections = _atlas_regions(maps, maps.labels[shared])
    regions = []
    for name, selection in selections:
        values = {method: voxels[selection] for method, voxels in chi.items()}
        if count := len(next(iter(values.values()))):
            means = {method: round(float(v.mean()), 5) for method, v in values.items()}
            spreads = {method: round(float(v.std()), 5) for method, v in values.items()}
            volume_ml = round(count * prod(maps.grid.voxel_mm) / 1000, 3)
            regions.append(Region(name, volume_ml, means, spreads))
    return regions


def _atlas_regions(maps: Maps, labels: Labels) -> Selections:
    for label, (voxels,) in voxels_by_label(labels):
        yield maps.label_names.get(label, f"Label {label}"), voxels


def _generic_regions(maps: Maps, shared: Mask, mean_chi: NDArray[Any]) -> Selections:
    deep = depth_mm(shared, maps.grid.voxel_mm, 1.1 * _RIM_MM)[shared] > _RIM_MM
    yield f"Outer {_RIM_MM:g} mm", ~deep
    yield "Interior", deep
    if not deep.any():
        return
    # R2* picks tissue without favouring any method.
    if maps.r2star is None:
        guide, names = mean_chi, ("the methods' mean χ",) * 2
    else:
        guide, names = maps.r2star[shared], ("R2* (fluid)", "R2* (iron, veins)")
    low, high = np.percentile(guide[deep], [_EXTREME_PERCENT, 100 - _EXTREME_PERCENT])
    yield f"Interior, lowest {_EXTREME_PERCENT}% of {names[0]}", deep & (guide <= low)
    yield f"Interior, highest {_EXTREME_PERCENT}% of {names[1]}", deep & (guide >= high)
