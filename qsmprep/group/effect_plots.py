"""A forest plot of one term's effects, and the values of each region against age."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import floor, log10
from typing import Any

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray

from qsmprep.group import axes
from qsmprep.group.axes import LEFT, UNGROUPED, WIDTH, Axis
from qsmprep.group.visits import Floats
from qsmprep.reports.svg import element

SIGNIFICANT = 0.05
_FOREST_RIGHT, _PITCH, _SIDE_OFFSET = 710, 28, {"left": -7, "right": 7}
_PANELS_A_ROW, _PANEL_HEIGHT = 4, 190
_MOST_LINKED = 60
_LONGEST_INTERVAL = 31  # letters that fit between the forest and its p-values
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def p_text(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def interval_text(row: Mapping[str, Any]) -> str:
    """To about two digits of the standard error, with a power of ten where that is too long."""
    ends = np.array([row["estimate"], row["ci_low"], row["ci_high"]])
    decimals = 1 - floor(log10((row["ci_high"] - row["ci_low"]) / 4))
    if len(text := _interval(ends, decimals)) <= _LONGEST_INTERVAL:
        return text
    power = floor(log10(np.abs(ends).max()))
    scaled = _interval(ends / 10.0**power, min(decimals + power, 3))
    return f"{scaled} × 10{str(power).translate(_SUPERSCRIPTS)}" if power else scaled


def _interval(ends: Floats, decimals: int) -> str:
    texts = (f"{end:z.{max(decimals, 0)}f}".replace("-", "−") for end in ends)
    return "{} ({} to {})".format(*texts)


def plot_forest(rows: Sequence[Mapping[str, Any]]) -> Markup:
    """A line for each region, with its left side just above it and its right side just below."""
    main = [row for row in rows if row["hemisphere"] in (None, "both")]
    fitted = [row for row in rows if "p" in row]
    ends = [0, *(row[end] for row in fitted for end in ("ci_low", "ci_high"))]
    axis = Axis(ends, 0, LEFT, _FOREST_RIGHT, ticks=6)
    return Markup().join(_forest(own, fitted, axis) for own in axes.by_sheet(main, _PITCH))


def _forest(
    main: Sequence[Mapping[str, Any]], fitted: Sequence[Mapping[str, Any]], axis: Axis
) -> Markup:
    line_of = {index: n for n, row in enumerate(main) for index in row["index"].split("+")}
    top = 22
    bottom = top + _PITCH * len(main)
    parts = axes.stripes(len(main), top, _PITCH)
    parts += axis.draw_across(top, bottom, above_too=True)
    parts += [
        axes.upright(axis.place(0), top, bottom, "zero"),
        axes.small_text("Estimate (95% interval)", _FOREST_RIGHT + 25, top - 5),
        axes.small_text("p, FDR", WIDTH - 4, top - 5, "end"),
    ]
    for n, row in enumerate(main):
        y = top + _PITCH * (n + 0.5) + 4
        parts.append(axes.label(row["name"], LEFT - 16, y))
        words = interval_text(row) if "p" in row else "not fitted"
        parts.append(axes.small_text(words, _FOREST_RIGHT + 25, y))
        if "p" in row:
            parts.append(axes.small_text(p_text(row["p_fdr"]), WIDTH - 4, y, "end"))
    for row in fitted:
        if (line := line_of.get(row["index"].partition("+")[0])) is None:
            continue
        offset = _SIDE_OFFSET.get(row["hemisphere"], 0)
        y = top + _PITCH * (line + 0.5) + offset
        low, middle, high = (axis.place(row[key]) for key in ("ci_low", "estimate", "ci_high"))
        kinds = ["effect", "side" * bool(offset), "found" * (row["p_fdr"] < SIGNIFICANT)]
        parts.append(
            element(
                "g",
                element("title", f"{row['name']}: {interval_text(row)}, p {p_text(row['p_fdr'])}"),
                element("line", x1=low, x2=high, y1=y, y2=y),
                element("circle", cx=middle, cy=y, r=2 if offset else 3.8),
                class_=" ".join(filter(None, kinds)),
            )
        )
    return axes.plot(parts, bottom + 20)


def plot_scatters(
    panels: Mapping[str, Floats],
    against: Floats,
    names: Sequence[str],
    members: Mapping[str, NDArray[np.bool_]],
    links: Mapping[str, str],
) -> Markup:
    """A panel for each region. ``members`` are the scans of each colour, which get a line."""
    rows, width = defaultdict[int, list[Markup]](list), WIDTH / _PANELS_A_ROW
    for n, (title, values) in enumerate(panels.items()):
        parts, left, top = rows[n // _PANELS_A_ROW], n % _PANELS_A_ROW * width + 52, 26
        right, bottom = left + width - 68, top + _PANEL_HEIGHT - 56
        parts.append(axes.label(title, (left + right) / 2, top - 11, "middle", most=32))
        if not (has := np.isfinite(values) & np.isfinite(against)).any():
            continue
        across = Axis(against[has], 0, left, right, ticks=6)
        upright = Axis(values[has], 0, bottom, top, ticks=6)
        parts += across.draw_across(top, bottom) + upright.draw_upright(left, right)
        lines = []
        for colour, is_member in members.items():
            own = np.flatnonzero(has & is_member)
            xs, ys = across.place(against[own]), upright.place(values[own])
            dots = [axes.crowd(xs, ys)]
            if len(names) <= _MOST_LINKED:
                dots = [
                    axes.dot(names[scan], values[scan], links, cx=x, cy=y, r=2.8, class_="point")
                    for scan, x, y in zip(own, xs, ys, strict=True)
                ]
            parts.append(axes.coloured(colour, dots))
            if len(np.unique(xs)) > 2 and colour != UNGROUPED:
                x1, x2 = xs.min(), xs.max()
                y1, y2 = np.polyval(np.polyfit(xs, ys, 1), [x1, x2])
                line = element("line", x1=x1, x2=x2, y1=y1, y2=y2, class_="trend")
                lines.append(axes.coloured(colour, [line]))
        parts += lines
    return Markup().join(axes.plot(row, _PANEL_HEIGHT) for row in rows.values())
