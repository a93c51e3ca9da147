"""Rows of slices as one SVG picture, with a colour bar. The slices are PNGs inside it.

This gains 17% of the command over Matplotlib (benchmarks/own_code.py).
"""

from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray
from PIL import Image, ImageColor

from qsmprep.reports.slices import Cut
from qsmprep.reports.svg import element, number_text, shortened

GREY = ("#000000", "#ffffff")
DIVERGING = ("#123a73", "#4a90c8", "#f5f5f2", "#dd7350", "#7a1220")
CYCLIC = ("#e4dce4", "#6286bd", "#2e1a38", "#b3594f", "#e4dce4")
HEAT = ("#0a0620", "#5a167c", "#b8377a", "#fa8a5e", "#fdfbc0")
RED, YELLOW = "#ff3b30", "#ffd23f"

_WIDTH, _BAR_WIDTH, _GAP, _TALLEST_ROW = 1000, 84, 8, 330
_HEADING, _KEYS_A_ROW, _LETTERS_A_KEY = 20, 4, 26
_LEVELS = 255  # the palette's last entry is for voxels that have no value


@dataclass(frozen=True)
class ColourScale:
    low: float
    high: float
    unit: str
    colours: tuple[str, ...] = GREY


class Outline(NamedTuple):
    colour: str
    name: str = ""  # for the legend


@dataclass(frozen=True)
class Panel:
    cut: Cut
    values: NDArray[Any]  # NaN where there is none
    regions: NDArray[Any] | None = None  # each label but 0 is outlined
    title: str = ""
    caption: str = ""  # beneath it; it may run on under the next panel


def draw(
    rows: Sequence[Sequence[Panel]],
    scale: ColourScale,
    *,
    outlines: Mapping[int, Outline] = {1: Outline(RED)},
    one_zoom: bool = False,
    tallest_row: float = _TALLEST_ROW,
) -> bytes:
    """Panels are to scale within a row. Each row fills the width, unless all share one zoom."""
    sizes_mm = [np.array([panel.cut.size_mm for panel in row]) for row in rows]
    rooms = [_WIDTH - _BAR_WIDTH - _GAP * (len(row) + 1) for row in rows]
    zooms = [
        min(room / own[:, 0].sum(), tallest_row / own[:, 1].max())
        for room, own in zip(rooms, sizes_mm, strict=True)
    ]
    parts, top = [], _GAP / 2
    for row, room, own, zoom in zip(rows, rooms, sizes_mm, zooms, strict=True):
        sizes = own * (min(zooms) if one_zoom else zoom)
        top += _HEADING
        left, height = _GAP + (room - sizes[:, 0].sum()) / 2, sizes[:, 1].max()
        for panel, (width, own_height) in zip(row, sizes, strict=True):
            parts += _heading(panel, left, top - 6, width)
            corner = (left, top + (height - own_height) / 2)
            parts.append(_slice(panel, scale, outlines, *corner, width))
            if panel.caption:
                parts.append(_label(panel.caption, left + 2, top + height + _HEADING - 3))
            left += width + _GAP
        top += height + _GAP + _HEADING * any(panel.caption for panel in row)
    keys = [outline for outline in dict.fromkeys(outlines.values()) if outline.name]
    parts += _legend(keys, top)
    height = max(round(top) + (_HEADING + _GAP // 2) * ceil(len(keys) / _KEYS_A_ROW), 160)
    return element(
        "svg",
        element("rect", width=_WIDTH, height=height, fill="#000"),
        *parts,
        *_colour_bar(scale, height),
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {_WIDTH} {height}",
        width=_WIDTH,
        height=height,
        font_family="Helvetica, Arial, sans-serif",
        font_size=14,
    ).encode()


def panels(
    cuts: Sequence[Cut],
    values: Callable[[Cut], NDArray[Any]],
    mask: NDArray[Any] | None = None,
    regions: NDArray[Any] | None = None,
    title: str = "",
) -> list[Panel]:
    return [
        Panel(
            cut,
            values(cut) if mask is None else np.where(cut.of(mask), values(cut), np.nan),
            None if regions is None else cut.of(regions),
            title,
        )
        for cut in cuts
    ]


def _heading(panel: Panel, left: float, baseline: float, width: float) -> list[Markup]:
    inset = min(0.08 * width, width / 2 - 12)
    return [
        _label(panel.cut.sides[0], left + inset + 2, baseline),
        _label(panel.title, left + width / 2, baseline, "middle"),
        _label(panel.cut.sides[1], left + width - inset - 2, baseline, "end"),
    ]


def _slice(
    panel: Panel,
    scale: ColourScale,
    outlines: Mapping[int, Outline],
    left: float,
    top: float,
    width: float,
) -> Markup:
    rows, columns = panel.values.shape
    height = width * panel.cut.size_mm[1] / panel.cut.size_mm[0]
    image = element(
        "image",
        width=columns,
        height=rows,
        href=f"data:image/png;base64,{b64encode(_png(panel.values, scale)).decode()}",
        # Whole voxels show the true resolution, until there are more of them than pixels.
        style=f"image-rendering:{'pixelated' if width > 1.5 * columns else 'auto'}",
    )
    paths = [] if panel.regions is None else _paths(panel.regions, outlines)
    placement = f"translate({left:.2f} {top:.2f}) scale({width / columns:.5f} {height / rows:.5f})"
    return element("g", image, *paths, transform=placement, fill="none", stroke_width=1.2)


def _png(values: NDArray[Any], scale: ColourScale) -> bytes:
    shares = np.clip((values - scale.low) / (scale.high - scale.low), 0, 1)
    levels = np.where(np.isnan(shares), _LEVELS, np.rint(shares * (_LEVELS - 1))).astype(np.uint8)
    anchors = np.array([ImageColor.getrgb(colour) for colour in scale.colours])
    places = np.linspace(0, len(anchors) - 1, _LEVELS)
    palette = np.zeros((_LEVELS + 1, 3), np.uint8)
    for channel in range(3):
        palette[:-1, channel] = np.interp(places, range(len(anchors)), anchors[:, channel]).round()
    image, file = Image.fromarray(levels), BytesIO()
    image.putpalette(palette.tobytes())
    image.save(file, "PNG", compress_level=3)
    return file.getvalue()


def _paths(regions: NDArray[Any], outlines: Mapping[int, Outline]) -> list[Markup]:
    """Along the edges of each region's voxels. Red comes last, so that no neighbour hides it."""
    paths, labels = [], np.unique(regions[regions != 0]).tolist()
    for label in sorted(labels, key=lambda label: outlines[label].colour == RED):
        inside = np.pad(regions == label, 1)
        across = _runs(inside[1:, 1:-1] != inside[:-1, 1:-1])
        down = _runs((inside[1:-1, 1:] != inside[1:-1, :-1]).T)
        moves = [f"M{x} {y}h{length}" for y, x, length in across]
        moves += [f"M{x} {y}v{length}" for x, y, length in down]
        colour = outlines[label].colour
        paths.append(
            element("path", d="".join(moves), stroke=colour, vector_effect="non-scaling-stroke")
        )
    return paths


def _runs(edges: NDArray[np.bool_]) -> list[list[int]]:
    """The line, start and length of each unbroken run."""
    lines, places = np.nonzero(np.diff(np.pad(edges, ((0, 0), (1, 1))), axis=1))
    return np.stack([lines[::2], places[::2], places[1::2] - places[::2]], axis=1).tolist()


def _legend(keys: Iterable[Outline], top: float) -> list[Markup]:
    parts = []
    for n, (colour, name) in enumerate(keys):
        row, column = divmod(n, _KEYS_A_ROW)
        x = 2 * _GAP + column * (_WIDTH - _BAR_WIDTH) / _KEYS_A_ROW
        y = top + row * (_HEADING + _GAP // 2)
        parts.append(element("rect", x=x, y=y + 3, width=12, height=12, fill=colour))
        parts.append(_label(shortened(name, _LETTERS_A_KEY), x + 18, y + 14))
    return parts


def _colour_bar(scale: ColourScale, picture_height: int) -> list[Markup]:
    height = min(picture_height - 70, 220)
    left, top = _WIDTH - _BAR_WIDTH + 10, min((picture_height - height) / 2 + 10, _TALLEST_ROW)
    stops = [
        element("stop", offset=index / (len(scale.colours) - 1), stop_color=colour)
        for index, colour in enumerate(scale.colours)
    ]
    span = scale.high - scale.low
    middle = 0.0 if 0.2 < -scale.low / span < 0.8 else scale.low + span / 2
    heights = {v: top + height * (scale.high - v) / span for v in (scale.low, middle, scale.high)}
    return [
        element("linearGradient", *stops, id="bar", x1=0, x2=0, y1=1, y2=0),
        element("rect", x=left, y=top, width=14, height=height, fill="url(#bar)", stroke="#777"),
        _label(scale.unit, left, top - 16),
        *(_label(number_text(value), left + 20, y + 5) for value, y in heights.items()),
    ]


def _label(text: str, x: float, y: float, anchor: str = "start") -> Markup:
    return element("text", text, x=x, y=y, text_anchor=anchor, fill="#eee")
