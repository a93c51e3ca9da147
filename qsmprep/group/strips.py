"""Strip plots of one value for each acquisition, by group and with the outliers marked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray

from qsmprep.group import axes
from qsmprep.group.axes import COLOURS, LEFT, RIGHT, UNGROUPED, Axis
from qsmprep.reports.svg import element

_OUTLIER_SCORE = 3.5  # the modified z-score of Iglewicz and Hoaglin
_SMALL_GROUP = 8  # the limit doubles at this size, for a few values give an uncertain spread
_FEWEST_FOR_OUTLIERS = 5
_MOST_LINKED_POINTS = 100  # beyond this only outliers are links, which keeps the page light


@dataclass(frozen=True)
class Strip:
    label: str
    values: Mapping[str, float]  # by acquisition
    # The least spread that counts, so that near-identical values do not make outliers.
    least_spread: float
    limits: tuple[float, ...] = ()

    @cached_property
    def array(self) -> NDArray[np.float64]:
        return np.fromiter(self.values.values(), float)

    @cached_property
    def median(self) -> float:
        return float(np.median(self.array))

    @cached_property
    def outliers(self) -> dict[str, float]:
        if len(self.values) < _FEWEST_FOR_OUTLIERS:
            return {}
        distance = np.abs(self.array - self.median)
        spread = max(1.4826 * float(np.median(distance)), self.least_spread)
        far = distance > _OUTLIER_SCORE * (1 + _SMALL_GROUP / len(self.values)) * spread
        return {name: self.values[name] for name, out in zip(self.values, far, strict=True) if out}


def plot_strips(
    strips: Sequence[Strip],
    links: Mapping[str, str],
    members: Mapping[str, set[str]],
    *,
    one_axis: bool,
) -> Markup:
    """One row a strip, on a common axis or each on its own.

    ``members`` are the acquisitions of each colour, which get a band of their own in each row.
    """
    bands = members or {COLOURS[0]: {name for strip in strips for name in strip.values}}
    band = 18 if len(bands) == 1 else 13
    height = band * len(bands)
    pitch, first = height + (10 if one_axis else 34), 20 * one_axis
    common, plots = _axis(strips) if one_axis else None, []
    for rows in axes.by_sheet(strips, pitch):
        bottom = first + pitch * len(rows)
        parts = []
        if common:
            parts += axes.stripes(len(rows), first, pitch)
            parts += common.draw_across(first, bottom, above_too=True)
        for row, strip in enumerate(rows):
            top, axis = first + row * pitch + 4, common or _axis([strip])
            if common is None:
                parts += axis.draw_across(top - 3, top + height + 3)
            parts.append(axes.label(strip.label, LEFT - 16, top + height / 2 + 4))
            for limit in strip.limits:
                parts.append(axes.upright(axis.place(limit), top - 2, top + height + 2, "limit"))
            for place, (colour, names) in enumerate(bands.items()):
                if own := {name: value for name, value in strip.values.items() if name in names}:
                    quartiles, *dots = _band(strip, own, axis, top + place * band, band - 1, links)
                    drawn = dots if colour == UNGROUPED else [*dots, quartiles]
                    parts.append(axes.coloured(colour, drawn))
        plots.append(axes.plot(parts, bottom + 22 * one_axis))
    return Markup().join(plots)


def _axis(strips: Sequence[Strip]) -> Axis:
    values = np.concatenate([part for strip in strips for part in (strip.limits, strip.array)])
    return Axis(values, 5 * strips[0].least_spread, LEFT, RIGHT)


def _band(
    strip: Strip,
    values: Mapping[str, float],
    axis: Axis,
    top: float,
    height: float,
    links: Mapping[str, str],
) -> list[Markup]:
    """The quartiles, and then the dots."""
    xs = axis.place(np.fromiter(values.values(), float))
    # Golden-ratio steps spread the dots evenly, and put each at one height in every row.
    ys = top + 2 + (height - 4) * ((0.5 + np.arange(len(xs)) * 0.618034) % 1)
    low, middle, high = np.percentile(xs, [25, 50, 75]).tolist()
    places = dict(zip(values, zip(xs.tolist(), ys.tolist(), strict=True), strict=True))

    def dots(names: Sequence[str], radius: float, kind: str) -> list[Markup]:
        return [
            axes.dot(name, values[name], links, cx=x, cy=y, r=radius, class_=kind)
            for name in names
            for x, y in [places[name]]
        ]

    usual = [name for name in values if name not in strip.outliers]
    box = element("rect", x=low, y=top, width=high - low, height=height, class_="box")
    is_crowded = len(strip.values) > _MOST_LINKED_POINTS
    return [
        box + axes.upright(middle, top, top + height, "median"),
        *([axes.crowd(xs, ys)] if is_crowded else dots(usual, 3, "point")),
        *dots([name for name in values if name in strip.outliers], 4.5, "outlier"),
    ]
