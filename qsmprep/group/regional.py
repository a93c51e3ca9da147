"""An atlas's values as arrays of scans by regions, with left and right also pooled."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qsmprep.group.entry import Entry
from qsmprep.group.tables import MapTable
from qsmprep.group.visits import Floats

VOLUME = "volume_mm3"
# With less of a region in the map, its value is that of another, smaller region.
LEAST_COVERAGE = 0.5
# A word of its own, or of a name in camel case: left-putamen, Pu_LH, ctx-lh-insula, LeftCaudate.
_SIDE = re.compile(
    r"(?<![^\W_])(?i:left|right|lh|rh|lt|rt|l|r)(?![^\W_])"
    r"|(?:(?<![^\W_])(?:[Ll]eft|[Rr]ight)|(?<=[a-z])(?:Left|Right))(?![a-z])"
)


@dataclass(frozen=True)
class Region:
    index: str  # 1+101 for both sides
    name: str
    hemisphere: str | None  # left, right or both


class Gap(NamedTuple):
    entry: Entry
    region: str | None  # None for all
    measure: str | None
    reason: str


@dataclass(frozen=True)
class RegionalValues:
    entries: list[Entry]
    regions: list[Region]  # both sides together follow the later of the two
    values: dict[str, Floats]  # by measure; NaN where there is none
    coverage: Floats
    poorly_placed: NDArray[np.bool_]
    refined: set[Entry]  # those whose labels were refined on the map

    @classmethod
    def from_tables(cls, tables: Sequence[MapTable], measures: Sequence[str]) -> Self:
        keys = list(dict.fromkeys((r["index"], r["name"]) for own in tables for r in own.rows))
        place = {key: column for column, key in enumerate(keys)}
        names = list(dict.fromkeys([*measures, VOLUME, "coverage"]))
        cells = np.full((len(tables), len(keys), len(names)), np.nan)
        poor = np.zeros(cells.shape[:2], bool)
        for scan, table in enumerate(tables):
            for row in table.rows:
                column = place[row["index"], row["name"]]
                cells[scan, column] = [cell_value(row.get(name)) for name in names]
                poor[scan, column] = row.get("placement") == "poor"
        values = dict(zip(names, np.moveaxis(cells, -1, 0), strict=True))
        coverage = values["coverage"]
        for name in measures:
            is_void = values[name] == 0 if name == VOLUME else coverage < LEAST_COVERAGE
            values[name][is_void] = np.nan

        sides, pairs = pair_hemispheres([name for _, name in keys])
        regions = [Region(*key, side) for key, side in zip(keys, sides, strict=True)]
        regions += [Region(f"{keys[a][0]}+{keys[b][0]}", n, "both") for n, (a, b) in pairs.items()]
        both = np.array(list(pairs.values()), int).reshape(-1, 2)
        order = np.argsort([*range(len(keys)), *(both.max(axis=1) + 0.5)])
        weights = np.nan_to_num(values[VOLUME] * coverage, nan=1.0)[:, both]

        def arranged(apart: NDArray[Any], pooled: Any) -> NDArray[Any]:
            return np.hstack([apart, pooled])[:, order]

        return cls(
            [table.entry for table in tables],
            [regions[column] for column in order],
            {
                name: arranged(values[name], _pooled(name, values[name][:, both], weights))
                for name in measures
                if np.isfinite(values[name]).any()
            },
            arranged(coverage, coverage[:, both].min(axis=-1)),
            arranged(poor, poor[:, both].any(axis=-1)),
            {table.entry for table in tables if table.labels_refined},
        )

    def gaps(self) -> Iterator[Gap]:
        """The values that are missing, in as few words as will cover them."""
        measures = [name for name in self.values if name != VOLUME]
        if not measures:
            return
        missing = np.isnan([self.values[name] for name in measures])
        in_no_region, in_no_measure = missing.all(axis=2), missing.all(axis=0)
        for scan, column in np.argwhere(in_no_measure):
            region, share = self.regions[column], self.coverage[scan, column]
            reason = "the region has no value"
            if region.hemisphere == "both":
                reason = "one side or both have no value"
            elif 0 < share < LEAST_COVERAGE:
                reason = f"the map covers only {share:.0%} of the region"
            yield Gap(self.entries[scan], region.name, None, reason)
        for measure, scan in np.argwhere(in_no_region):
            yield Gap(self.entries[scan], None, measures[measure], "the scan lacks this measure")
        for measure, scan, column in np.argwhere(
            missing & ~in_no_measure & ~np.expand_dims(in_no_region, -1)
        ):
            name = self.regions[column].name
            yield Gap(self.entries[scan], name, measures[measure], "the region has no value")


def _pooled(measure: str, sides: Floats, weights: Floats) -> Floats:
    """Volumes add up. Weighing the rest by volume makes a mean that of all the voxels."""
    if measure == VOLUME:
        return sides.sum(axis=-1)
    return (sides * weights).sum(axis=-1) / np.maximum(weights.sum(axis=-1), 1e-300)


def pair_hemispheres(names: Sequence[str]) -> tuple[list[str | None], dict[str, tuple[int, int]]]:
    """Each name's side, and by the name that they share, the places of a left and its right."""
    found = defaultdict(list)
    for place, name in enumerate(names):
        for word in _SIDE.finditer(name):
            side = "left" if word[0][0] in "Ll" else "right"
            around = (name[: word.start()], name[word.end() :])
            found[tuple(part.casefold() for part in around)].append((side, place, around))
    sides: list[str | None] = [None] * len(names)
    pairs, taken = {}, Counter(names)
    for own in found.values():
        if sorted(side for side, _, _ in own) != ["left", "right"]:
            continue
        (_, left, around), (_, right, _) = sorted(own)
        if sides[left] or sides[right]:
            continue
        sides[left], sides[right] = "left", "right"
        name = _joined(*around)
        while taken[name]:
            name += " (both)"
        taken[name] += 1
        pairs[name] = (left, right)
    return sides, pairs


def _joined(before: str, after: str) -> str:
    if before.endswith(("(", "[")) and after.startswith((")", "]")):
        before, after = before[:-1], after[1:]
    return (before + after.lstrip(" _-.,") if after else before.rstrip(" _-.,")).strip() or "both"


def cell_value(cell: Any) -> float:
    """NaN for n/a, or for a column that the table lacks."""
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan
