"""Boxes of a volume, as a slice an axis."""

from collections.abc import Iterable
from math import ceil, prod
from typing import Literal

import numpy as np

from qsmprep.core.types import Grid, Mask, Shape
from qsmprep.errors import InputError


def extent(mask: Mask) -> tuple[slice, ...]:
    """The smallest slices that hold the mask."""
    plane = np.asarray(mask.any(axis=0))
    if not plane.any():
        raise InputError("The mask is empty. Check that it covers the object.")
    occupied = (mask.any(axis=(1, 2)), plane.any(axis=1), plane.any(axis=0))
    return tuple(slice(int(at[0]), int(at[-1]) + 1) for at in map(np.flatnonzero, occupied))


def widened(
    box: tuple[slice, ...], margin_mm: float, voxel_mm: Iterable[float], shape: Shape
) -> tuple[slice, ...]:
    """The box with a margin on each side, as far as a volume of this shape has room."""
    return tuple(
        slice(max(0, span.start - margin), min(length, span.stop + margin))
        for span, size, length in zip(box, voxel_mm, shape, strict=True)
        for margin in [ceil(margin_mm / size)]
    )


def central_box(mask: Mask, count: int) -> tuple[slice, ...]:
    """The middle of the mask's extent, with its longest sides cut to leave ``count`` voxels."""
    spans = extent(mask)
    lengths = [span.stop - span.start for span in spans]
    longest = max(lengths)
    while prod(min(length, longest) for length in lengths) > count:
        longest -= 1
    trims = [max(length - longest, 0) // 2 for length in lengths]
    return tuple(slice(s.start + trim, s.stop - trim) for s, trim in zip(spans, trims, strict=True))


def sides_mm(mask: Mask, grid: Grid) -> np.ndarray:
    return np.multiply([span.stop - span.start for span in extent(mask)], grid.voxel_mm)


def shifted(box: tuple[slice, ...], axis: int, step: int = 1) -> tuple[slice, ...]:
    moved = slice(box[axis].start + step, box[axis].stop + step, box[axis].step)
    return (*box[:axis], moved, *box[axis + 1 :])


def padded(
    mask: Mask, grid: Grid, margin_mm: float, mode: Literal["constant", "edge"] = "constant"
) -> tuple[Mask, tuple[slice, ...]]:
    """The mask with over this margin beyond each face, and the box that it fills there."""
    widths = [int(margin_mm / size) + 1 for size in grid.voxel_mm]
    return np.pad(mask, [(n, n) for n in widths], mode), tuple(slice(n, -n) for n in widths)
