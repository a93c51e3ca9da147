"""The group's tables of quality, regions and lesions, joined to the subjects' own columns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qsmprep.derivatives.output_dataset import json_bytes
from qsmprep.files.filenames import split_name
from qsmprep.files.tables import tsv_bytes
from qsmprep.group import columns
from qsmprep.group.columns import Columns
from qsmprep.group.covariates import Covariates
from qsmprep.group.entry import Entry
from qsmprep.group.notes import NO_LESIONS, Notes
from qsmprep.reports.value_tables import parse_table


@dataclass(frozen=True)
class MapTable:
    """One map's values in the regions of an atlas, or in its lesions."""

    entry: Entry
    atlas: str | None  # None for lesions
    reference: str | None
    labels_refined: bool
    columns: Columns  # as its own sidecar describes them
    rows: list[dict[str, str]]


def table_files(name: str, described: Columns, rows: Iterable[Any]) -> dict[str, bytes]:
    return {f"{name}.json": json_bytes(described), f"{name}.tsv": tsv_bytes(list(described), rows)}


def entity_columns(entries: Sequence[Entry]) -> Columns:
    """Those of the entities that tell a visit's scans apart, such as ``acq`` and ``run``."""
    keys = {key for entry in entries for key in entry.entities} - {"sub", "ses"}
    return {key: {"Description": f"The scan's label of {key}-, or none."} for key in sorted(keys)}


def quality_row(entry: Entry, entities: Iterable[str]) -> dict[str, Any]:
    """A map that was not made has no values."""
    row = {key: entry.entities.get(key, "none") for key in entities} | _identity(entry)
    row |= {"scan_protocol": entry.protocol, "tilt_deg": entry.tilt_deg}
    if entry.map:
        row |= {"warnings": len(entry.map.warnings), **(entry.map.measures or {})}
    return row


def quality_files(rows: Mapping[Entry, dict[str, Any]], covariates: Covariates) -> dict[str, bytes]:
    described = columns.QUALITY | entity_columns(list(rows))
    return _joined("quality", described, [(*own, [{}]) for own in rows.items()], covariates)


def stacked_files(
    name: str, tables: Sequence[MapTable], covariates: Covariates
) -> dict[str, bytes]:
    """The tables one below the other, with every column that any of them has."""
    widest_first = sorted(tables, key=lambda table: -len(table.columns))
    described = {
        **columns.IDENTITY,
        **columns.REFERENCE,
        **(columns.ATLAS if tables[0].atlas else {}),
        **{key: entry for table in widest_first for key, entry in table.columns.items()},
        **columns.PROVENANCE,
    }
    blocks = [
        (t.entry, _identity(t.entry) | {"reference": t.reference, "atlas": t.atlas}, t.rows)
        for t in tables
    ]
    return _joined(name, described, blocks, covariates)


def read_map_tables(entries: Sequence[Entry], notes: Notes) -> list[MapTable]:
    """Each map's tables. A map is noted if it lacks an atlas, or lesions, that others have."""
    tables, damaged = [], set()
    for entry in entries:
        for path in entry.outputs("_stats.tsv"):
            atlas = split_name(path)[0].get("seg")
            if (data := notes.read(entry, path, _file_for(atlas))) is None:
                damaged.add((entry, atlas))
                continue
            facts, names, rows = parse_table(entry.run, path, data)
            reference, refined = facts.get("ReferenceRegion"), facts.get("LabelsRefined", False)
            described = {key: facts.get(key, {}) for key in names}
            tables.append(MapTable(entry, atlas, reference, refined, described, rows))
    known = {(table.entry, table.atlas) for table in tables if table.rows} | damaged
    for atlas in dict.fromkeys(table.atlas for table in tables):
        reason = f"no values in {atlas}: run the participant level with that atlas"
        for entry in entries:
            if entry.map and (entry, atlas) not in known:
                notes.leave_out(entry, _file_for(atlas), reason if atlas else NO_LESIONS)
    return tables


def _file_for(atlas: str | None) -> str:
    return "regions.tsv" if atlas else "lesions.tsv"


def _joined(
    name: str,
    described: Columns,
    blocks: Sequence[tuple[Entry, dict[str, Any], Sequence[dict[str, str]]]],
    covariates: Covariates,
) -> dict[str, bytes]:
    """A user's column whose name the table has already gets the prefix ``participant_``."""
    renamed: dict[str, str] = {}
    for column in covariates.columns:
        new = column
        while new in described or (new != column and new in {*covariates.columns, *renamed}):
            new = f"participant_{new}"
        renamed[new] = column

    def rows() -> Iterator[dict[str, Any]]:
        for entry, shared, own in blocks:
            cells = covariates.cells[entry.visit]
            added = {new: cells.get(column) for new, column in renamed.items()}
            yield from (shared | row | added for row in own)

    theirs = {new: covariates.columns[column] for new, column in renamed.items()}
    return table_files(name, described | theirs, rows())


def _identity(entry: Entry) -> dict[str, Any]:
    warnings = entry.map.warnings if entry.map else []
    return {
        "participant_id": entry.subject,
        "session_id": entry.visit.session,
        "acquisition": entry.name,
        "method": entry.method,
        "verdict": entry.verdict,
        "warning_level": entry.level,
        "warning_codes": entry.map
        and (",".join(dict.fromkeys(w.code for w in warnings)) or "none"),
        "unusable_products": entry.map and (",".join(own.name for own in entry.unusable) or "none"),
        "release": entry.map and entry.map.recipe.release,
        "recipe": entry.recipe,
        "separation": entry.separation,
    }
