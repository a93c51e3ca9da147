"""Which maps the group level gathers, and which of them may be compared."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from qsmprep.core.regions import is_measure
from qsmprep.derivatives.record import record_paths
from qsmprep.derivatives.runs import Run
from qsmprep.errors import SetupError
from qsmprep.group.entry import Entry
from qsmprep.group.notes import EVERYTHING, Notes
from qsmprep.group.tables import MapTable
from qsmprep.lists import few_named


def load_runs(output_dir: Path) -> list[Run]:
    if not (runs := [Run.load(output_dir, path) for path in record_paths(output_dir)]):
        raise SetupError(
            f"{output_dir} holds no results to gather. Run the participant level first, "
            "with this output folder."
        )
    return runs


def require_maps(runs: Sequence[Run]) -> None:
    if not any(run.maps for run in runs):
        first = runs[0].record
        raise SetupError(
            f"None of the {len(runs)} acquisition(s) in {runs[0].output_dir} is done, so there is "
            f"nothing to gather. {first.name}: {first.error or 'it has not finished.'}"
        )


def entries_of(runs: Sequence[Run], notes: Notes) -> Iterator[Entry]:
    """Every valid map, however the last run ended, and whatever that run still owes."""
    for run in runs:
        yield from (Entry(run, method, own) for method, own in run.maps.items())
        if run.record.status == "done":
            continue
        failed = f"the run failed: {run.record.error or 'no cause was recorded'}"
        owed: list[str | None] = [method for method in run.record.methods if method not in run.maps]
        for method in owed or ([] if run.maps else [None]):
            yield (entry := Entry(run, method, None))
            reason = failed if run.state == "failed" else "the run has not finished"
            notes.leave_out(entry, EVERYTHING, reason)
    if kept := [
        run.record.name
        for run in runs
        if run.record.status != "done" and run.maps.keys() & set(run.record.methods)
    ]:
        notes.warnings.append(
            f"The last run of {few_named(kept)} failed or has not finished. The maps "
            "of the run before it are used."
        )


def usable(entries: Sequence[Entry], notes: Notes, *, include_do_not_use: bool) -> list[Entry]:
    """The maps that may enter a model or a mean."""
    kept, marked = [], []
    for entry in entries:
        if not entry.map:
            continue
        if entry.level == "do not use":
            marked.append(entry.name)
            if not include_do_not_use:
                notes.leave_out(entry, "models and mean maps", entry.why_unusable("chi"))
                continue
        kept.append(entry)
    if marked and include_do_not_use:
        notes.biases.append(
            f'{len(marked)} map(s) marked "do not use" are in the models and the mean maps, as you '
            f"asked: {few_named(marked)}."
        )
    return kept


def without_unusable(table: MapTable, notes: Notes) -> MapTable:
    """The table without the values of products that are spoiled where χ is not, such as R2*."""
    dropped = []
    for product in table.entry.unusable:
        for column in filter(product.has_column, table.columns):
            dropped.append(column)
            if is_measure(column):
                why = table.entry.why_unusable(product.name)
                notes.leave_out(table.entry, "the models", why, measure=column)
    return replace(table, rows=[row | dict.fromkeys(dropped, "n/a") for row in table.rows])


def unchecked(entries: Sequence[Entry]) -> Iterator[str]:
    if names := [entry.name for entry in entries if entry.map and entry.map.measures is None]:
        yield (
            f"The maps of {few_named(names)} have no quality measures, so a ruined one "
            "may be in the model, and the groups' noise cannot be compared. Run the participant "
            "level again without --no-reports."
        )
