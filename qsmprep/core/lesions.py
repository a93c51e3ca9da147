"""A lesion mask as single lesions, and each one's values against the tissue around it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.labels.iron import adult_voxel_mm
from qsmprep.core.numerics.boxes import widened
from qsmprep.core.numerics.distance import RADIUS_TOLERANCE, distance_to
from qsmprep.core.regions import Columns, Maps, ranked, region_rows, rounded, value_columns
from qsmprep.core.types import Grid, Labels, Mask

# The tissue around a lesion is a shell, clear of the lesion's blurred edge.
_GAP_MM, _SHELL_MM = 1.0, 3.0


def columns(maps: Maps) -> Columns:
    return {
        "index": ("The lesion's value in the image of numbered lesions.", None),
        "name": ("The lesion's number, and its value in the mask if that has several.", None),
        **value_columns(maps),
        **{
            f"{axis}_mm": (
                f"The lesion's centre in the scan's coordinates, towards the {way}.",
                "mm",
            )
            for axis, way in zip("xyz", ("right", "front", "top"), strict=True)
        },
        **{
            product.column_of(kind): (text.format(product.words), product.units)
            for product in maps
            for kind, text in (
                ("surround", "Median {} of the tissue around the lesion, without other lesions."),
                ("contrast", "The lesion's mean {} less that of the tissue around it."),
            )
        },
    }


def number_lesions(drawn: Labels) -> tuple[Labels, dict[int, str]]:
    """Each connected piece of one value in a mask, numbered by value and then by falling size."""
    from scipy import ndimage

    ranks, values = ranked(drawn)
    lesions, names = np.zeros(drawn.shape, np.int32), dict[int, str]()
    for rank, box in enumerate(ndimage.find_objects(ranks), 1):
        pieces, count = ndimage.label(ranks[box] == rank, np.ones((3, 3, 3)))
        order = np.argsort(-np.bincount(pieces.ravel())[1:], kind="stable")
        numbers = np.zeros(count + 1, np.int32)
        numbers[order + 1] = len(names) + 1 + np.arange(count)
        lesions[box] += numbers[pieces]
        value = f" (value {values[rank]})" if len(values) > 2 else ""
        names |= {number: f"lesion {number}{value}" for number in sorted(numbers[1:].tolist())}
    return lesions, names


def lesion_rows(
    lesions: Labels,
    names: dict[int, str],
    grid: Grid,
    affine: NDArray[Any],
    mask: Mask,
    maps: Maps,
) -> list[dict[str, Any]]:
    """One row a numbered lesion. ``affine`` takes the array's indices to millimetres."""
    from scipy import ndimage

    rows = region_rows(lesions, names, grid, mask, maps)
    voxel_mm = adult_voxel_mm(mask, grid)
    boxes = ndimage.find_objects(lesions, max(names, default=0))
    # The gap is a voxel at least, along every axis, and the shell two.
    sizes = np.minimum(voxel_mm, _GAP_MM * 1.5)
    gap_mm = max(_GAP_MM, float(sizes.max())) * RADIUS_TOLERANCE
    outer_mm = gap_mm + _SHELL_MM * RADIUS_TOLERANCE
    for row in rows:
        if (span := boxes[row["index"] - 1]) is None:
            continue
        box = widened(span, outer_mm + gap_mm, sizes, lesions.shape)
        inside = lesions[box] == row["index"]
        centre = np.argwhere(inside).mean(axis=0) + [along.start for along in box]
        row |= zip(
            ("x_mm", "y_mm", "z_mm"), (affine[:3] @ [*centre, 1]).round(2).tolist(), strict=True
        )
        shell = mask[box] & (distance_to(inside, tuple(sizes), 2 * outer_mm) <= outer_mm)
        shell &= distance_to(lesions[box] > 0, tuple(sizes), 2 * gap_mm) > gap_mm
        for product, volume in maps.items():
            around = np.empty(0) if volume is None else volume[box][shell]
            mean = row[product.column_of("mean")]
            if mean is not None and not np.isnan(around).all():
                surround = rounded(float(np.nanmedian(around)), product)
                row[product.column_of("surround")] = surround
                row[product.column_of("contrast")] = rounded(mean - surround, product)
    return rows
