"""The group level: tables of all acquisitions, models, mean maps, and a report of them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qsmprep.bids.filters import Filters
from qsmprep.core.regions import is_measure
from qsmprep.files.atomic import publish
from qsmprep.group import cohort, columns
from qsmprep.group.covariates import Covariates, read_covariates
from qsmprep.group.effects import Model, fit_models, read_formula
from qsmprep.group.entry import Entry
from qsmprep.group.formula import Formula
from qsmprep.group.groups import Cells, Grouping, confounds, groupings, other_protocols
from qsmprep.group.lesions import LESIONS, lesion_values
from qsmprep.group.mean_maps import mean_maps
from qsmprep.group.notes import Notes
from qsmprep.group.page import write_group_report
from qsmprep.group.panels import GroupData
from qsmprep.group.recipes import mixed_labels, mixed_plugin_maps, mixed_recipes, mixed_separations
from qsmprep.group.regional import VOLUME, RegionalValues
from qsmprep.group.selection import Selection
from qsmprep.group.tables import (
    MapTable,
    entity_columns,
    quality_files,
    quality_row,
    read_map_tables,
    stacked_files,
    table_files,
)
from qsmprep.lists import first_few, grouped
from qsmprep.reports.figures import draw_template_map

# What one run may write and the next not.
_OPTIONAL_FILES = ("effects.tsv", "lesions.tsv", "regions.tsv", "*space-*_Chimap.nii.gz")


@dataclass(frozen=True)
class GroupResult:
    written: list[Path]
    warnings: list[str]


def run_group(
    bids_dir: Path,
    output_dir: Path,
    *,
    subjects: Sequence[str] = (),
    sessions: Sequence[str] = (),
    filters: Filters | None = None,
    reports: bool = True,
    model: str | None = None,
    include_do_not_use: bool = False,
) -> GroupResult:
    """Gather what the participant level recorded in ``output_dir`` into its ``group`` folder.

    Nothing is written if the model cannot be fitted.
    """
    notes, all_runs = Notes(), cohort.load_runs(output_dir)
    query = (filters or {}).get("gre", {})
    selection = Selection(bids_dir, {"sub": subjects, "ses": sessions}, query)
    runs = selection.chosen(all_runs, notes)
    cohort.require_maps(runs)
    entries = list(cohort.entries_of(runs, notes))
    usable = cohort.usable(entries, notes, include_do_not_use=include_do_not_use)
    covariates = read_covariates(bids_dir, [entry.visit for entry in entries], notes.warnings)
    unprocessed = selection.count_unprocessed(all_runs, covariates.without_results, notes)
    entities = entity_columns(entries)
    formula = None if model is None else read_formula(model, covariates, entities)

    quality = {entry: quality_row(entry, entities) for entry in entries}
    cells = {entry: covariates.beside(quality[entry], entry.visit) for entry in usable}
    tables = read_map_tables(entries, notes)
    modelled = [table for table in tables if table.entry in cells]
    if not include_do_not_use:
        modelled = [cohort.without_unusable(table, notes) for table in modelled]
    atlases = _by_atlas(modelled)
    notes.biases += [*mixed_recipes(entries), *mixed_separations(entries), *mixed_labels(tables)]
    notes.biases += mixed_plugin_maps(entries)
    models = fit_models(formula, atlases, cells, covariates, notes) if formula else []
    groups = groupings(formula, cells)
    notes.biases += dict.fromkeys(_confounds(groups, formula, models, usable, quality))
    notes.warnings += other_protocols(usable)
    notes.warnings += cohort.unchecked([entry for own in models for entry in own.entries])

    folder, written = output_dir / "group", list[Path]()
    pictures = defaultdict[str, dict[str, bytes]](dict)

    def write(files: dict[str, bytes]) -> None:
        publish({folder / name: data for name, data in files.items()})
        written.extend(folder / name for name in files)

    write(quality_files(quality, covariates))
    for files in _optional_tables(tables, covariates, formula, models):
        write(files)
    grouping = groups[0] if groups else None
    for mean in mean_maps(usable, grouping, notes, include_do_not_use):
        write(mean.files)
        if reports and mean.chi.any():
            pictures[mean.what][mean.who] = draw_template_map(mean.chi, mean.grid)
    notes.omissions = sorted(dict.fromkeys(notes.omissions), key=lambda omission: omission.who)
    write(table_files("left_out", columns.LEFT_OUT, notes.omissions))

    notes.warnings += first_few(fault for run in runs for fault in run.faults)
    notes.warnings += _stale(folder, written)
    if reports:
        study = GroupData(
            len(runs) + unprocessed, quality, cells, atlases, grouping, formula, models
        )
        written += write_group_report(output_dir, study, notes, pictures, written)
    omissions = [f"{line} See group/left_out.tsv." for line in notes.summary()]
    return GroupResult(written, [*notes.warnings, *omissions, *notes.biases])


def _measures(tables: Sequence[MapTable]) -> list[str]:
    names = [VOLUME, *(name for table in tables for name in table.columns)]
    return list(dict.fromkeys(filter(is_measure, names)))


def _by_atlas(tables: Sequence[MapTable]) -> dict[tuple[str, str], RegionalValues]:
    """By method and atlas; the lesions come last."""
    ordered = sorted(tables, key=lambda table: not table.atlas)
    found = grouped(ordered, lambda table: (table.entry.method or "", table.atlas))
    return {
        (method, atlas or LESIONS): (
            RegionalValues.from_tables(own, _measures(own)) if atlas else lesion_values(own)
        )
        for (method, atlas), own in found.items()
    }


def _confounds(
    groups: Sequence[Grouping],
    formula: Formula | None,
    models: Sequence[Model],
    usable: Sequence[Entry],
    quality: Cells,
) -> Iterator[str]:
    """Among the scans that each model compares; without one, among each method's."""
    of_atlases = [model.entries for model in models if model.atlas != LESIONS]
    for compared in of_atlases or grouped(usable, lambda entry: entry.method).values():
        for grouping in groups:
            rows = {entry: quality[entry] for entry in compared}
            yield from confounds(grouping, rows, list(formula.variables) if formula else [])


def _optional_tables(
    tables: Sequence[MapTable],
    covariates: Covariates,
    formula: Formula | None,
    models: Sequence[Model],
) -> Iterator[dict[str, bytes]]:
    if of_regions := [table for table in tables if table.atlas]:
        yield stacked_files("regions", of_regions, covariates)
    if of_lesions := [table for table in tables if not table.atlas]:
        yield stacked_files("lesions", of_lesions, covariates)
    if formula:
        term: Mapping[str, Any] = {"term": columns.EFFECTS["term"] | {"Model": formula.text}}
        rows = [row for model in models for row in model.rows]
        yield table_files("effects", {**columns.EFFECTS, **term}, rows)


def _stale(folder: Path, written: Sequence[Path]) -> list[str]:
    found = (path for pattern in _OPTIONAL_FILES for path in sorted(folder.glob(pattern)))
    if not (stale := [path.name for path in found if path not in written]):
        return []
    return [
        f"{folder} also holds {', '.join(stale)} from an earlier run, which may be out of date. "
        "Delete what you no longer need."
    ]
