"""Values by region."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.products import Product
from qsmprep.core.types import Grid, Labels, Mask, Volume

Columns = dict[str, tuple[str, str | None]]  # each one's description and units
Maps = dict[Product, Volume | None]  # NaN where one has no value; None if it was not made

_STATISTICS: dict[str, tuple[str, Callable[..., Any]]] = {
    "mean": ("Mean {}", np.mean),
    "median": ("Median {}", np.median),
    "sd": ("Standard deviation of {} over voxels", np.std),
}
_PLACEMENT_COLUMNS: Columns = {
    "fit": (
        "How well the outline parts the region from the tissue around it in susceptibility and "
        "R2*: a correlation, of which 1 is best.",
        None,
    ),
    "placement": (
        "good or poor for an iron-rich nucleus, by its fit; unchecked for a region that iron does "
        "not outline, or that the map does not cover.",
        None,
    ),
    "shift_mm": ("How far the refinement moved the region's centre.", "mm"),
}
_SIGNIFICANT_DIGITS = 6


def columns(maps: Maps) -> Columns:
    return {
        "index": ("The region's value in the label image.", None),
        "name": ("The region's name in the atlas.", None),
        **value_columns(maps),
        **_PLACEMENT_COLUMNS,
    }


def value_columns(maps: Maps) -> Columns:
    return {
        "volume_mm3": ("Volume of the region within the field of view.", "mm^3"),
        "coverage": ("Share of that volume that has a susceptibility value.", None),
        **{
            product.column_of(statistic): (f"{text.format(product.words)}.", product.units)
            for product in maps
            for statistic, (text, _) in _STATISTICS.items()
        },
        **{
            column: (f"Share of the region's volume that lies in desc-{product.mask}_mask.", None)
            for product in maps
            if (column := _coverage_column(product))
        },
    }


def is_measure(column: str) -> bool:
    """Whether a study compares it; the rest say what a row is, and how far to trust it."""
    statistics = [word for word in column.split("_")[1:] if word in _STATISTICS]
    return column == "volume_mm3" or statistics[-1:] in (["mean"], ["median"])


def rounded(value: float, product: Product) -> float:
    """To a precision that suits the units, whatever they are."""
    decimals = {"ppm": 6, "1/s": 3}.get(product.units)
    return round(value, decimals) if decimals else float(f"{value:.{_SIGNIFICANT_DIGITS}g}")


def _coverage_column(product: Product) -> str | None:
    return f"{product.mask}_coverage" if product.mask and product.name != "chi" else None


@dataclass(frozen=True)
class Placement:
    """How a label sits on the maps. The fields are the last of ``columns``."""

    fit: float | None = None
    placement: Literal["good", "poor", "unchecked"] = "unchecked"
    shift_mm: float = 0.0


def ranked(labels: Labels) -> tuple[Labels, Labels]:
    """The labels renumbered from 1 in their order, and the table that gives them back."""
    labelled = labels != 0
    indices, inverse = np.unique(labels[labelled], return_inverse=True)
    ranks = np.zeros(labels.shape, np.int32)
    ranks[labelled] = inverse + 1
    return ranks, np.insert(indices, 0, 0)


def region_rows(
    labels: Labels, names: Mapping[int, str], grid: Grid, mask: Mask, maps: Maps
) -> list[dict[str, Any]]:
    """One row a named region, by index. Maps are measured within χ's mask, or else are None."""
    rows = []
    for index, region in _voxels_of(labels, sorted(names)):
        covered = region[mask.ravel()[region]]
        row = {
            "index": index,
            "name": names[index],
            "volume_mm3": float(f"{region.size * np.prod(grid.voxel_mm):.7g}"),
            "coverage": round(covered.size / region.size, 4) if region.size else 0.0,
        }
        for product, volume in maps.items():
            values = np.empty(0) if volume is None else volume.ravel()[covered].astype(np.float64)
            values = values[~np.isnan(values)]
            for statistic, (_, function) in _STATISTICS.items():
                value = rounded(float(function(values)), product) if values.size else None
                row[product.column_of(statistic)] = value
            if column := _coverage_column(product):
                row[column] = round(values.size / max(region.size, 1), 4)
        rows.append(row)
    return rows


def _voxels_of(labels: Labels, indices: list[int]) -> Iterator[tuple[int, NDArray[np.intp]]]:
    voxels = np.flatnonzero(labels)
    voxels = voxels[np.argsort(labels.ravel()[voxels], kind="stable")]
    ordered = labels.ravel()[voxels].astype(np.int64)
    for index in indices:
        yield index, voxels[ordered.searchsorted(index) : ordered.searchsorted(index, "right")]
