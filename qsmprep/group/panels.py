"""Which plots the group's report shows, and under what headings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isfinite
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from qsmprep.derivatives.measures import METHOD_MEASURES, SCAN_MEASURES, Measure
from qsmprep.group.axes import COLOURS
from qsmprep.group.cells import loose, number
from qsmprep.group.design import Coefficient
from qsmprep.group.effect_plots import plot_forest, plot_scatters
from qsmprep.group.effects import Model
from qsmprep.group.entry import Entry, tabulated_products
from qsmprep.group.formula import Formula
from qsmprep.group.groups import Cells, Grouping
from qsmprep.group.lesions import COUNT, LESIONS
from qsmprep.group.regional import VOLUME, RegionalValues
from qsmprep.group.strips import Strip
from qsmprep.group.visits import Nesting
from qsmprep.lists import grouped
from qsmprep.methods.products import CHI

# Where a product's own title is too long for a tab.
_SHORT_TITLES = {"chi": "χ", "paramagnetic": "Paramagnetic χ", "diamagnetic": "Diamagnetic χ"}
# The least spread that counts, by units. Each is about this share of a nucleus's value, which
# stands in for it in other units.
_LEAST_SPREADS, _LEAST_SHARE = {"ppm": 0.002, "1/s": 0.5}, 0.02


class Dots:
    """A plot's dots: one for each visit, or for each group that its scans are in."""

    def __init__(self, entries: Sequence[Entry], grouping: Grouping | None) -> None:
        levels = [grouping and grouping.of.get(entry.name) for entry in entries]
        self.nesting = Nesting.of([entry.entities for entry in entries], {"group": levels})
        dot_of = dict(zip(entries, self.nesting.observation, strict=True))
        scans = grouped(entries, dot_of.__getitem__)
        # A dot has the link and the colour of its first scan.
        self.first_scan = {self._name(own): own[0].name for own in scans.values()}

    @staticmethod
    def _name(scans: Sequence[Entry]) -> str:
        if len(scans) == 1:
            return scans[0].name
        visit = scans[0].visit.name
        return f"{visit} ({', '.join(s.name.removeprefix(f'{visit}_') for s in scans)})"


@dataclass(frozen=True)
class GroupData:
    acquisitions: int  # those asked for, whether they have been run or not
    quality: Cells  # of every map
    cells: Cells  # of the usable ones
    atlases: Mapping[tuple[str, str], RegionalValues]  # by method and atlas
    grouping: Grouping | None
    formula: Formula | None
    models: Sequence[Model]

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(entry.method or "" for entry in self.quality if entry.map))

    @cached_property
    def dots(self) -> dict[tuple[str, str], Dots]:
        return {key: Dots(own.entries, self.grouping) for key, own in self.atlases.items()}

    @cached_property
    def titles(self) -> dict[str, str]:
        """Of the reported measures. Medians are in effects.tsv only: they mostly repeat means."""
        titles: dict[str, str] = {}
        for statistic, word in (("mean", ""), ("contrast", " contrast")):
            for own in tabulated_products(self.quality):
                title = f"{_SHORT_TITLES.get(own.name, own.title)}{word} ({own.units})"
                is_taken = title in titles.values()
                titles[own.column_of(statistic)] = f"{title}, {own.name}" if is_taken else title
        return titles | {VOLUME: "Volume (mm³)", COUNT: "Number"}

    @cached_property
    def plotted(self) -> dict[str, str]:
        """The measures whose values are plotted too, with their units."""
        means = {own.column_of("mean"): own.units for own in tabulated_products(self.quality)}
        return means | {CHI.column_of("contrast"): CHI.units}

    def heading(self, what: str, method: str) -> str:
        """The method is named only where there are several."""
        return f"{what}, {method}" if len(self.methods) > 1 else what

    def atlas_heading(self, atlas: str, method: str) -> str:
        return self.heading("Lesions" if atlas == LESIONS else f"Regions of {atlas}", method)


class Panel(NamedTuple):
    """Plots of which one is shown at a time."""

    heading: str
    tabs: dict[str, Markup]


class Strips(NamedTuple):
    heading: str
    tab: str
    context: str  # what tells its outliers from another plot's
    strips: list[Strip]


def quality_strips(study: GroupData) -> Iterator[Strips]:
    brains = all(entry.map.recipe.mask == "brain" for entry in study.quality if entry.map)

    def strips(measures: Sequence[Measure], entries: Sequence[Entry]) -> list[Strip]:
        names = [entry.name for entry in entries]
        return [
            Strip(
                f"{measure.label} ({measure.unit})" if measure.unit else measure.label,
                values,
                measure.step,
                measure.limits if brains or not measure.brain_only else (),
            )
            for measure in measures
            if (values := _finite(names, [study.quality[e].get(measure.name) for e in entries]))
        ]

    yield Strips("The scans", "", "", strips(SCAN_MEASURES, list(study.quality)))
    for method in study.methods:
        own = strips(METHOD_MEASURES, [entry for entry in study.quality if entry.method == method])
        yield Strips(study.heading("The maps", method), "", study.heading("", method), own)


def region_strips(study: GroupData) -> Iterator[Strips]:
    for (method, atlas), regional in study.atlases.items():
        dots = study.dots[method, atlas]
        for measure in filter(regional.values.__contains__, study.plotted):
            title, of_scans = study.titles[measure], regional.values[measure]
            typical = float(np.nanmean(np.abs(of_scans)))
            least_spread = _LEAST_SPREADS.get(study.plotted[measure], _LEAST_SHARE * typical)
            means = dots.nesting.finite_means(of_scans).T.tolist()
            strips = [
                Strip(region.name, values, least_spread)
                for region, own in zip(regional.regions, means, strict=True)
                if region.hemisphere != "both" and (values := _finite(dots.first_scan, own))
            ]
            context = study.heading(f", {title}", method)
            yield Strips(study.atlas_heading(atlas, method), title, context, strips)


def _finite(names: Iterable[str], values: Iterable[float | None]) -> dict[str, float]:
    pairs = zip(names, values, strict=True)
    return {name: value for name, value in pairs if value is not None and isfinite(value)}


def column_to_plot_against(study: GroupData) -> str | None:
    """Age, or else the model's first number."""
    columns = dict.fromkeys(column for own in study.cells.values() for column in own)
    predictors = study.models[0].design.predictors.values() if study.models else ()
    numbers = [predictor.name for predictor in predictors if not predictor.levels]
    ages = [column for column in (*numbers, *columns) if loose(column) == "age"]
    return next(iter([*ages, *numbers]), None)


def scatter_panels(
    study: GroupData, column: str, members: Mapping[str, set[str]], links: Mapping[str, str]
) -> Iterator[Panel]:
    for (method, atlas), regional in study.atlases.items():
        cells = [str(study.cells[entry].get(column)) for entry in regional.entries]
        dots = study.dots[method, atlas]
        against = dots.nesting.finite_means(np.array(list(map(number, cells)), float))
        if len(np.unique(against[np.isfinite(against)])) < 2:
            continue
        names = list(dots.first_scan)
        chosen = {colour: np.isin(names, list(own)) for colour, own in members.items()}
        chosen = chosen or {COLOURS[0]: np.ones(len(names), bool)}
        tabs = {}
        for measure in filter(regional.values.__contains__, study.plotted):
            means = dots.nesting.finite_means(regional.values[measure]).T
            by_region = {
                region.name: values
                for region, values in zip(regional.regions, means, strict=True)
                if region.hemisphere in (None, "both")
            }
            tabs[study.titles[measure]] = plot_scatters(by_region, against, names, chosen, links)
        yield Panel(study.atlas_heading(atlas, method), tabs)


def forest_panels(model: Model, titles: Mapping[str, str]) -> Iterator[Panel]:
    """One for each term, with a tab for each measure."""
    rows = grouped(model.rows, lambda row: (row["term"], row["measure"]))
    for coefficient in model.design.coefficients:
        by_title = {title: rows.get((coefficient.term, name), []) for name, title in titles.items()}
        tabs = {t: plot_forest(own) for t, own in by_title.items() if any("p" in r for r in own)}
        yield Panel(_meaning(coefficient), tabs)


def _meaning(coefficient: Coefficient) -> str:
    term, baseline = coefficient.term, coefficient.baseline
    if coefficient.spread is None:
        return f"{term}: the difference from {baseline}"
    return f"{term}: the change for each unit" + (f", from {baseline}" if baseline else "")
