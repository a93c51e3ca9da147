"""Who is in which group, and whether the groups were scanned and processed alike."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from qsmprep.group.cells import loose
from qsmprep.group.design import read_predictor
from qsmprep.group.entry import Entry
from qsmprep.group.formula import Formula, Variable
from qsmprep.lists import few_named, grouped

Cells = Mapping[Entry, Mapping[str, Any]]  # all that is known of each map, by column

MOST_GROUPS = 8  # as many as the plots have colours
# Categories that a model usually holds to adjust for them, and not to ask about them.
_NUISANCES = ("sex", "gender", "handedness", "site", "centre", "center", "scanner")
_OWN_COLUMNS = ("recipe", "release", "scanprotocol", "warninglevel", "verdict")
_CHANCE = 0.01
# A column, what it tells of, and two gaps between groups: one that matters if it is more than
# chance, and one that matters anyway. Those of the SNR are of its logarithm.
_AMOUNTS = (
    ("snr", "noise", 0.1, 0.4),
    ("tilt_deg", "tilt", 3.0, 10.0),
)
_KINDS = (("scan_protocol", "protocol"), ("recipe", "recipe"))
_SHARE_GAPS = (0.1, 1 / 3)


@dataclass(frozen=True)
class Grouping:
    column: str
    levels: tuple[str, ...]  # the baseline first
    of: Mapping[str, str]  # each acquisition's level


def groupings(formula: Formula | None, cells: Cells) -> list[Grouping]:
    """The categories that the study asks about, the main one first: the model's, or ``group``."""
    columns = dict.fromkeys(column for own in cells.values() for column in own)
    named = [Variable(column, True) for column in columns if loose(column) == "group"]
    variables = list(formula.variables.values()) if formula else []
    variables += [own for own in named[:1] if not formula or own.column not in formula.variables]
    found = []
    for variable in variables:
        known = {e.name: e for e, own in cells.items() if own.get(variable.column) is not None}
        texts = [str(cells[entry][variable.column]) for entry in known.values()]
        if not texts or loose(variable.column) in _OWN_COLUMNS:
            continue
        try:
            predictor = read_predictor(variable, texts, list(known), [])
        except ValueError:  # only in scans that the model left out
            predictor = read_predictor(replace(variable, categorical=True), texts, list(known), [])
        if 1 < len(predictor.levels) <= MOST_GROUPS:
            of = dict(zip(known, predictor.cells, strict=True))
            found.append(Grouping(variable.column, predictor.levels, of))
    entities = {key for entry in cells for key in entry.entities}
    asked = [own for own in found if loose(own.column) not in {*_NUISANCES, *entities}]
    return sorted(asked, key=lambda own: own.column == "session_id") or found[:1]


def confounds(grouping: Grouping, rows: Cells, adjusted_for: Sequence[str]) -> Iterator[str]:
    """Warnings of what differs between the groups and can pass for an effect.

    ``rows`` are those of the quality table, for the maps of one method.
    """
    if any(grouping.column in entry.entities for entry in rows):  # acquisitions are meant to differ
        return

    def by_group(column: str) -> dict[str, list[list[Any]]]:
        """The values of each subject in each group."""
        found = defaultdict[str, dict[str, list[Any]]](lambda: defaultdict(list))
        for entry, row in rows.items():
            if entry.name in grouping.of and row.get(column) is not None:
                found[grouping.of[entry.name]][entry.subject].append(row[column])
        return {level: list(found[level].values()) for level in grouping.levels if level in found}

    found = [
        (column, what, _amounts_differ(column, by_group(column), *gaps))
        for column, what, *gaps in _AMOUNTS
    ]
    found += [(column, what, _shares_differ(by_group(column))) for column, what in _KINDS]
    for column, what, evidence in found:
        if evidence:
            advice = f"See whether the effect stays with {column} in the model."
            if column == "recipe":
                advice = "Run them all again with one release and one command."
            elif column in adjusted_for:
                advice = f"The model adjusts for {column}, which may not remove all of it."
            yield (
                f'The groups of "{grouping.column}" differ in {what}, which can pass for an '
                f"effect: {evidence}. {advice}"
            )


def other_protocols(entries: Sequence[Entry]) -> Iterator[str]:
    """A warning that names the visits which were scanned otherwise than most."""
    visits = defaultdict(list)
    for visit, scans in grouped((e for e in entries if e.protocol), lambda e: e.visit).items():
        protocols = sorted({scan.protocol or "" for scan in scans})
        visits[" and ".join(f'"{protocol}"' for protocol in protocols)].append(visit.name)
    if len(visits) > 1:
        usual, *others = sorted(visits, key=lambda own: -len(visits[own]))
        listed = [f"{few_named(visits[own])} with {own}" for own in others]
        yield (
            f"{len(visits[usual])} visit(s) were scanned with {usual}, but "
            f"{few_named(listed, '; ')}. Values depend on the protocol: see whether the "
            "results stay without those visits, or with scan_protocol in the model."
        )


def _amounts_differ(
    column: str, groups: Mapping[str, list[list[float]]], least_gap: float, plain_gap: float
) -> str | None:
    means = {level: np.array([np.mean(own) for own in group]) for level, group in groups.items()}
    scaled = [np.log(np.maximum(own, 0.1)) if column == "snr" else own for own in means.values()]
    pairs = list(combinations(scaled, 2))
    for a, b in pairs:
        gap, df = abs(a.mean() - b.mean()), a.size + b.size - 2
        # A group of one is an outlier at most, and the outliers have their own list.
        if gap < least_gap or min(a.size, b.size) < 2:
            continue
        se = np.sqrt((a.size * a.var() + b.size * b.var()) / df * (1 / a.size + 1 / b.size))
        if gap >= plain_gap or gap > se * stats.t.isf(_CHANCE / 2 / len(pairs), df):
            listed = ", ".join(f"{own.mean():.3g} in {level}" for level, own in means.items())
            return f"the mean {column} is {listed}"
    return None


def _shares_differ(groups: Mapping[str, list[list[str]]]) -> str | None:
    counts = {
        level: Counter(kind for own in group for kind in dict.fromkeys(own))
        for level, group in groups.items()
    }
    kinds = list(dict.fromkeys(kind for own in counts.values() for kind in own))
    if len(counts) < 2 or len(kinds) < 2:
        return None
    table = np.array([[own[kind] for kind in kinds] for own in counts.values()])
    shares = table / table.sum(axis=1, keepdims=True)
    gap = max(np.abs(a - b).sum() / 2 for a, b in combinations(shares, 2))
    least, plain = _SHARE_GAPS
    if gap < least or (gap < plain - 1e-9 and stats.chi2_contingency(table).pvalue > _CHANCE):
        return None
    kind = kinds[int(np.argmax(np.ptp(shares, axis=0)))]
    listed = ", ".join(f"{own[kind]} of {own.total()} in {level}" for level, own in counts.items())
    return f'{listed} have "{kind}"'
