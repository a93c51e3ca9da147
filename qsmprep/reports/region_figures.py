"""The atlas, the lesions and the reference region, outlined on the first map."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.labels.nuclei import NUCLEI, without_side
from qsmprep.core.regions import Placement
from qsmprep.core.types import Labels, Mask
from qsmprep.inspection.maps import Maps
from qsmprep.inspection.regions import voxels_by_label
from qsmprep.reports.captions import Caption
from qsmprep.reports.drawing import RED, YELLOW, ColourScale, Outline, Panel, draw, panels
from qsmprep.reports.outlines import atlas_outlines
from qsmprep.reports.slices import Cut, Views
from qsmprep.reports.svg import shortened

_PANELS_A_ROW, _PANEL_PIXELS, _LETTERS_A_PANEL = 4, 220, 30
_MOST_REGIONS, _MOST_LESIONS = 64, 12
_WINDOW_SHARE, _LEAST_WINDOW_VOXELS = 1.4, 24

REGION_CAPTIONS = {
    "nuclei": Caption(
        "Each nucleus, enlarged",
        "From above and from behind. The outline should run along the edge of a bright patch. The "
        "fit is 1 for an even nucleus with a sharp edge, and 0 where nothing stands out. A red "
        "outline marks a poor fit: that row of the table may hold other tissue.",
    ),
    "regions": Caption(
        "The other regions, enlarged",
        "These hold too little iron for their fit to be judged, so look at where they lie.",
    ),
    "lesions": Caption(
        "Lesions",
        f"The supplied mask's lesions, from above and from behind; at most the {_MOST_LESIONS} "
        "largest. The table has them all.",
    ),
    "reference": Caption(
        "The reference region",
        "The mean of the outlined voxels was set to 0 ppm, so every value depends on them. They "
        "should hold the tissue or fluid that you meant, and no vein or calcified plexus.",
    ),
}


@dataclass(frozen=True)
class _Subject:
    """What one close-up shows."""

    label: int
    voxels: NDArray[np.intp]  # shaped (3, count)
    name: str
    note: str = ""
    colour: str = YELLOW


def region_figures(maps: Maps, scale: ColourScale) -> Iterator[tuple[str, bytes]]:
    if maps.labels is not None:
        yield "atlas", _overview(maps, maps.labels, atlas_outlines(maps), scale)
        regions = [_region(maps, *pair) for pair in voxels_by_label(maps.labels)]
        if nuclei := [own for own in regions if own.label in maps.nuclei]:
            nuclei.sort(key=lambda own: _left_beside_right(maps, own))
            yield "nuclei", _close_ups(maps, maps.labels, nuclei, (0, 1), scale)
        others = [own for own in regions if own.label not in maps.nuclei]
        if 0 < len(others) <= _MOST_REGIONS:
            yield "regions", _close_ups(maps, maps.labels, others, (0,), scale)
    if maps.lesions is not None and maps.lesions.any():
        largest = sorted(voxels_by_label(maps.lesions), key=lambda pair: -pair[1].size)
        voxel_mm3 = prod(maps.grid.voxel_mm)
        lesions = [
            _Subject(label, voxels, f"lesion {label}", f": {voxels[0].size * voxel_mm3:.5g} mm³")
            for label, voxels in largest[:_MOST_LESIONS]
        ]
        yield "lesions", _close_ups(maps, maps.lesions, lesions, (0, 1), scale)
    first = maps.results[0]
    if maps.reference_region is not None and (used := maps.reference_region & first.chi_mask).any():
        yield "reference", _overview(maps, used, {1: Outline(YELLOW)}, scale)


def _overview(
    maps: Maps, regions: Labels | Mask, outlines: Mapping[int, Outline], scale: ColourScale
) -> bytes:
    first, inside = maps.results[0], (regions != 0) & maps.mask
    views = Views.through(inside if inside.any() else maps.mask, maps.mask, maps.grid)
    rows = [
        panels(cuts, lambda cut: cut.of(first.chi), first.chi_mask, regions)
        for cuts in (views.planes, views.series)
    ]
    return draw(rows, scale, outlines=outlines)


def _region(maps: Maps, label: int, voxels: NDArray[np.intp]) -> _Subject:
    name = maps.label_names.get(label, f"Label {label}")
    own = maps.placements.get(label, Placement())
    if own.placement == "unchecked" or own.fit is None:
        return _Subject(label, voxels, name)
    if own.placement == "poor":
        return _Subject(label, voxels, name, f": POOR FIT, {own.fit:.2f}", RED)
    return _Subject(label, voxels, name, f": fit {own.fit:.2f}")


def _left_beside_right(maps: Maps, own: _Subject) -> tuple[int, str, float]:
    words = without_side(own.name)
    return NUCLEI.index(maps.nuclei[own.label]), words, float(own.voxels[2].mean())


def _close_ups(
    maps: Maps,
    labels: Labels,
    subjects: Sequence[_Subject],
    axes: Sequence[int],
    scale: ColourScale,
) -> bytes:
    """For each subject, the plane across each of the axes in which it is largest."""
    first, voxel_mm, rows = maps.results[0], np.array(maps.grid.voxel_mm), []
    per_row, letters = _PANELS_A_ROW // len(axes), _LETTERS_A_PANEL * len(axes)
    for start in range(0, len(subjects), per_row):
        planes = [
            (own, axis, own.voxels[:, own.voxels[axis] == np.bincount(own.voxels[axis]).argmax()])
            for own in subjects[start : start + per_row]
            for axis in axes
        ]
        largest_mm = max((np.ptp(shown, axis=1) * voxel_mm).max() for _, _, shown in planes)
        window_mm = max(_WINDOW_SHARE * largest_mm, _LEAST_WINDOW_VOXELS * voxel_mm.min())
        lengths = np.minimum(np.ceil(window_mm / voxel_mm).astype(int), labels.shape)
        row = []
        for own, axis, shown in planes:
            lows = (shown.min(axis=1) + shown.max(axis=1) + 1 - lengths) // 2
            lows = lows.clip(0, labels.shape - lengths)
            window = tuple(map(slice, lows.tolist(), (lows + lengths).tolist()))
            cut = Cut(axis, int(shown[axis, 0]), window, maps.grid.voxel_mm)
            values = np.where(cut.of(first.chi_mask), cut.of(first.chi), np.nan)
            caption = shortened(own.name, letters - len(own.note)) + own.note
            outlined = (cut.of(labels) == own.label) * own.label
            row.append(Panel(cut, values, outlined, caption=caption * (axis == axes[0])))
        rows.append(row)
    outlines = {own.label: Outline(own.colour) for own in subjects}
    return draw(rows, scale, outlines=outlines, tallest_row=_PANEL_PIXELS)
