"""Values by region."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qsmprep.core.types import Grid, Labels, Mask, Volume

COLUMNS = {
    "index": ("The region's value in the label image.", None),
    "name": ("The region's name in the atlas.", None),
    "volume_mm3": ("Volume of the region within the field of view.", "mm^3"),
    "coverage": ("Share of that volume that has a susceptibility value.", None),
    "chi_mean_ppm": ("Mean susceptibility, relative to the map's reference.", "ppm"),
    "chi_median_ppm": ("Median susceptibility.", "ppm"),
    "chi_sd_ppm": ("Standard deviation of susceptibility over voxels.", "ppm"),
    "r2star_mean_per_s": ("Mean R2*, over the same voxels.", "1/s"),
    "r2star_median_per_s": ("Median R2*.", "1/s"),
    "r2star_sd_per_s": ("Standard deviation of R2* over voxels.", "1/s"),
}


def region_rows(
    labels: Labels,
    names: Mapping[int, str],
    grid: Grid,
    chi: Volume,
    mask: Mask,
    r2star: Volume | None,
) -> list[dict[str, Any]]:
    """One row a named region, by index; a measure over no voxels is None."""
    voxels = np.flatnonzero(labels)
    voxels = voxels[np.argsort(labels.ravel()[voxels], kind="stable")]
    sorted_labels = labels.ravel()[voxels]
    rows = []
    for index in sorted(names):
        region = voxels[slice(*np.searchsorted(sorted_labels, [index, index + 1]))]
        valued = region[mask.ravel()[region]]
        cells = [
            round(region.size * float(np.prod(grid.voxel_mm)), 1),
            round(valued.size / region.size, 4) if region.size else 0.0,
            *_summary(chi.ravel()[valued], digits=6),
            *_summary(np.empty(0, np.float32) if r2star is None else r2star.ravel()[valued], 3),
        ]
        rows.append(dict(zip(COLUMNS, (index, names[index], *cells), strict=True)))
    return rows


def _summary(values: Volume, digits: int) -> list[float | None]:
    if not values.size:
        return [None] * 3
    exact = values.astype(np.float64)
    return [
        round(float(measure), digits) for measure in (exact.mean(), np.median(exact), exact.std())
    ]
