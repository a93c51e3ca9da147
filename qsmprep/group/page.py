"""The group's report."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from markupsafe import Markup

from qsmprep.files.atomic import publish
from qsmprep.group import panels
from qsmprep.group.axes import COLOURS, UNGROUPED
from qsmprep.group.effect_plots import SIGNIFICANT, interval_text, p_text
from qsmprep.group.effects import Model
from qsmprep.group.methods_text import describe_model
from qsmprep.group.notes import Notes, Omission
from qsmprep.group.panels import GroupData, Panel, Strips
from qsmprep.group.strips import plot_strips
from qsmprep.reports.pages import (
    GROUP_LINK_SHEET,
    GROUP_LINK_STYLE,
    GROUP_PAGE,
    render,
    verdict_anchor,
)
from qsmprep.reports.svg import data_uri, number_text

_PICTURE = Markup('<img alt="Mean susceptibility" src="{}">')


def write_group_report(
    output_dir: Path,
    study: GroupData,
    notes: Notes,
    mean_pictures: Mapping[str, Mapping[str, bytes]],
    files: Sequence[Path],
) -> list[Path]:
    """``mean_pictures`` are by what was averaged, and then by who."""
    links = {
        entry.name: f"{quote(page)}#{quote(verdict_anchor(entry.name))}"
        for entry in study.quality
        if (output_dir / (page := f"{entry.subject}.html")).is_file()
    }
    members, legend = _colours(study)
    for dots in study.dots.values():
        links |= {dot: links[scan] for dot, scan in dots.first_scan.items() if scan in links}
        for names in members.values():
            names.update([dot for dot, scan in dots.first_scan.items() if scan in names])
    of_quality, of_regions = list(panels.quality_strips(study)), list(panels.region_strips(study))
    against = panels.column_to_plot_against(study)

    def drawn(plots: Sequence[Strips], *, one_axis: bool) -> list[Panel]:
        found = defaultdict[str, dict[str, Markup]](dict)
        for own in plots:
            if own.strips:
                svg = plot_strips(own.strips, links, members, one_axis=one_axis)
                found[own.heading][own.tab] = svg
        return [Panel(*own) for own in found.items()]

    html = render(
        "group.html",
        "dots.js",
        study=study,
        links=links,
        notes=notes,
        left_out=_by_reason(notes.omissions),
        legend=legend,
        outliers=_outliers([*of_quality, *of_regions]),
        descriptions=list(map(describe_model, study.models)),
        findings=[list(_findings(model, study.titles)) for model in study.models],
        unfitted=[_unfitted(model, study.titles) for model in study.models],
        forests=[list(panels.forest_panels(model, study.titles)) for model in study.models],
        quality_panels=drawn(of_quality, one_axis=False),
        region_panels=drawn(of_regions, one_axis=True),
        against=against,
        scatters=list(panels.scatter_panels(study, against, members, links)) if against else [],
        mean_panels=[
            Panel(what, {who: _PICTURE.format(data_uri(svg)) for who, svg in own.items()})
            for what, own in mean_pictures.items()
        ],
        files=[file.relative_to(output_dir).as_posix() for file in files if file.suffix != ".json"],
    )
    written = {output_dir / GROUP_LINK_SHEET: GROUP_LINK_STYLE, output_dir / GROUP_PAGE: html}
    publish(written)
    return list(written)


def _colours(study: GroupData) -> tuple[dict[str, set[str]], dict[str, str]]:
    """By colour: the acquisitions, and what the legend calls them."""
    if not (grouping := study.grouping):
        return {}, {}
    colours = dict(zip(grouping.levels, COLOURS, strict=False))
    legend = {colour: level for level, colour in colours.items()}
    members: dict[str, set[str]] = {colour: set() for colour in (*legend, UNGROUPED)}
    for entry in study.quality:
        if entry.map:
            members[colours.get(grouping.of.get(entry.name, ""), UNGROUPED)].add(entry.name)
    members = {colour: names for colour, names in members.items() if names}
    return members, {colour: legend.get(colour, "none, or left out") for colour in members}


def _by_reason(omissions: Sequence[Omission]) -> dict[tuple[str, str, str], dict[str, None]]:
    """Who is left out, by method, by what of and by why. Single regions are too many to show."""
    found = defaultdict[tuple[str, str, str], dict[str, None]](dict)
    for own in omissions:
        if not own.region:
            of = f"{own.left_out_of}, for {own.measure}" if own.measure else own.left_out_of
            found[own.method or "", of, own.reason][own.who] = None
    return dict(found)


def _outliers(plots: Sequence[Strips]) -> dict[str, list[str]]:
    outliers = defaultdict(list)
    for plot in plots:
        for strip in plot.strips:
            for name, value in strip.outliers.items():
                numbers = f"{number_text(value)} (median {number_text(strip.median)})"
                outliers[name].append(f"{strip.label}{plot.context}: {numbers}")
    return dict(outliers)


def _findings(model: Model, titles: Mapping[str, str]) -> Iterator[list[str]]:
    """The cells of each reported effect that survives the correction, by term and measure."""
    terms, measures = [own.term for own in model.design.coefficients], list(titles)
    found = [r for r in model.rows if r["measure"] in titles and r.get("p_fdr", 1) < SIGNIFICANT]
    for row in sorted(found, key=lambda r: (terms.index(r["term"]), measures.index(r["measure"]))):
        what = [row["term"], row["name"], titles[row["measure"]], row["note"]]
        effect = f"{row['standardised_effect']:.2f}".replace("-", "−")
        numbers = [interval_text(row), _percent_text(row["relative_percent"]), effect]
        yield [*what, *numbers, p_text(row["p_fdr"]), str(row["n_visits"])]


def _percent_text(percent: float | None) -> str:
    if percent is None:
        return ""
    return f"{percent:+.{'2g' if abs(percent) < 9.95 else '0f'}}%".replace("-", "−")


def _unfitted(model: Model, titles: Mapping[str, str]) -> dict[tuple[str, str], list[str]]:
    """The regions without a fit, by their measures and the reason."""
    measures = defaultdict[tuple[str, str], dict[str, None]](dict)
    for row in model.rows:
        if "not_fitted" in row and row["measure"] in titles:
            measures[row["name"], row["not_fitted"]][titles[row["measure"]]] = None
    regions = defaultdict(list)
    for (name, reason), own in measures.items():
        regions[", ".join(own), reason].append(name)
    return dict(regions)
