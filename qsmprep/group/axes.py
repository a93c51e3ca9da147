"""What the group's plots share: axes, the groups' colours, and dots that link to reports.

The plots are written as SVG and not with Matplotlib, which makes the whole group command slower by
far more than 2% (docs/validation/group.md).
"""

from collections.abc import Iterable, Mapping, Sequence
from math import ceil, floor, log10
from typing import Any, TypeVar

import numpy as np
from markupsafe import Markup

from qsmprep.reports.svg import element, number_text

Row = TypeVar("Row")

WIDTH = 1000
_TALLEST = 1100  # that fits on A4 beneath its headings
LEFT, RIGHT = 290, 975  # of a plot whose rows have labels
# After Okabe and Ito, for the colour-blind; red is kept for outliers.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a5c00", "#5d3a9b", "#222222")
UNGROUPED = "#8a93a0"


class Axis:
    """The values' range with a margin, placed from ``start`` to ``end``, and round ticks in it."""

    def __init__(
        self, values: Any, least_span: float, start: float, end: float, ticks: int = 9
    ) -> None:
        low, high = float(np.min(values)), float(np.max(values))
        span = 1.1 * (max(high - low, least_span) or 1)
        self._low, self._high = (low + high - span) / 2, (low + high + span) / 2
        rough = span / ticks
        decade = 10.0 ** floor(log10(rough))
        step = next(decade * factor for factor in (1, 2, 5, 10, 20) if decade * factor >= rough)
        self._ticks = np.arange(ceil(self._low / step), floor(self._high / step) + 1) * step
        self._start, self._end = start, end

    def place(self, value: Any) -> Any:
        share = (value - self._low) / (self._high - self._low)
        return self._start + (self._end - self._start) * share

    def draw_across(self, top: float, bottom: float, *, above_too: bool = False) -> list[Markup]:
        parts = []
        for tick in self._ticks.tolist():
            x = self.place(tick)
            parts.append(upright(x, top, bottom, "rule"))
            parts += [_tick(tick, x, y, "middle") for y in [bottom + 13, top - 5][: 1 + above_too]]
        return parts

    def draw_upright(self, left: float, right: float) -> list[Markup]:
        parts = []
        for tick in self._ticks.tolist():
            y = self.place(tick)
            parts.append(element("line", x1=left, x2=right, y1=y, y2=y, class_="rule"))
            parts.append(_tick(tick, left - 5, y + 4, "end"))
        return parts


def _tick(value: float, x: float, y: float, anchor: str) -> Markup:
    return small_text(f"{value + 0.0:.6g}".replace("-", "−"), x, y, anchor)


def small_text(text: str, x: float, y: float, anchor: str = "start") -> Markup:
    return element("text", text, x=x, y=y, text_anchor=anchor, class_="tick")


def upright(x: float, top: float, bottom: float, kind: str) -> Markup:
    return element("line", x1=x, x2=x, y1=top, y2=bottom, class_=kind)


def plot(parts: Iterable[Markup], height: float) -> Markup:
    return element("svg", *parts, viewBox=f"0 0 {WIDTH} {height}", class_="plot")


def by_sheet(rows: Sequence[Row], pitch: float) -> list[Sequence[Row]]:
    """The rows in runs that each make a plot of their own, so that printing cuts none."""
    most = int(_TALLEST // pitch)
    return [rows[start : start + most] for start in range(0, len(rows), most)]


def stripes(rows: int, top: float, pitch: float) -> list[Markup]:
    """Every other row shaded, to lead the eye from its label."""
    return [
        element("rect", x=0, y=top + pitch * row, width=WIDTH, height=pitch, class_="stripe")
        for row in range(0, rows, 2)
    ]


def label(text: str, x: float, y: float, anchor: str = "end", most: int = 44) -> Markup:
    """Cut short where it must be, and whole when pointed at."""
    shown = text if len(text) <= most else f"{text[: most - 1]}…"
    return element("text", shown, element("title", text), x=x, y=y, text_anchor=anchor)


def coloured(colour: str, parts: Iterable[Markup]) -> Markup:
    return element("g", *parts, style=f"--link:{colour}")


def dot(name: str, value: float, links: Mapping[str, str], **attributes: float | str) -> Markup:
    circle = element("circle", element("title", f"{name}: {number_text(value)}"), **attributes)
    return element("a", circle, href=links[name]) if name in links else circle


def crowd(xs: Any, ys: Any) -> Markup:
    """Many dots as one path."""
    places = zip(np.rint(xs).astype(int).tolist(), np.rint(ys).astype(int).tolist(), strict=True)
    return element(
        "path", d="".join(f"M{x} {y}h0" for x, y in dict.fromkeys(places)), class_="points"
    )
