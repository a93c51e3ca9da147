"""What the dataset says of each subject and session: ``participants.tsv`` and ``sessions.tsv``."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qsmprep.errors import InputError
from qsmprep.files.filenames import beside
from qsmprep.files.tables import MISSING
from qsmprep.files.text import read_json, read_table
from qsmprep.group.cells import is_missing, look_alikes, loose, with_decimal_points
from qsmprep.group.visits import Visit
from qsmprep.lists import first_few, grouped, quoted

_Key = tuple[str | None, str | None]  # None stands for every subject, or every session


@dataclass
class Covariates:
    columns: dict[str, dict[str, Any]] = field(default_factory=dict)  # each one's sidecar entry
    cells: dict[Visit, dict[str, str]] = field(default_factory=dict)  # without the empty ones
    # Why a visit lacks cells, where it is not simply that they are empty.
    gaps: dict[Visit, str] = field(default_factory=dict)
    without_results: list[Visit] = field(default_factory=list)  # listed, but not among the visits
    unreadable: list[str] = field(default_factory=list)  # what is wrong with each such table
    ambiguous: dict[str, str] = field(default_factory=dict)  # what is wrong with each such column

    def beside(self, row: Mapping[str, Any], visit: Visit) -> dict[str, Any]:
        """A visit's values with another row's; a user's column hides one of the same name."""
        known = {key: cell for key, cell in self.cells[visit].items() if not is_missing(cell)}
        return {key: row[key] for key in row if key not in self.columns} | known


@dataclass(frozen=True)
class _Table:
    path: Path
    columns: list[str]
    by_session: bool
    rows: dict[_Key, dict[str, str] | None]  # None where a key has rows that differ


def read_covariates(bids_dir: Path, visits: Collection[Visit], warnings: list[str]) -> Covariates:
    """Join the tables to the visits. A session's own cell stands, even where it is empty."""
    covariates = Covariates(cells={visit: {} for visit in visits})
    sessions = defaultdict[str, set[str]](set)
    for subject, session in visits:
        sessions[subject].update(filter(None, [session]))
    paths = [(None, bids_dir / "participants.tsv"), (None, bids_dir / "sessions.tsv")]
    own_paths = [(name, bids_dir / name / f"{name}_sessions.tsv") for name in sorted(sessions)]
    origins: dict[tuple[Visit, str], _Table] = {}
    remarks: list[str] = []
    for owner, path in (*paths, *own_paths):
        if not (path.exists() or path.is_symlink()):
            continue
        try:
            table = _read(path, owner, sessions, remarks)
        except InputError as error:
            covariates.unreadable.append(str(error))
            continue
        names = _add_columns(covariates, table, bids_dir, remarks)
        own = [Visit(owner, name) for name in sorted(sessions[owner])] if owner else visits
        for visit in own:
            if table.by_session and not visit.session and visit not in table.rows:
                continue
            row = _row(table, visit, covariates.gaps)
            for column, name in names.items():
                covariates.cells[visit][name] = row.get(column, "")
                origins[visit, name] = table
        covariates.without_results += [
            Visit(subject, session)
            for subject, session in table.rows
            if subject and (subject not in sessions or session not in {None, *sessions[subject]})
        ]
    covariates.without_results = list(dict.fromkeys(covariates.without_results))
    for visit, cells in covariates.cells.items():
        covariates.cells[visit] = {key: cell for key, cell in cells.items() if cell}
    warnings += first_few(remarks)
    warnings += first_few([f"A table is not joined. {error}" for error in covariates.unreadable])
    warnings += _gap_warnings(covariates.gaps)
    for name in covariates.columns:
        warnings += _tidy(covariates, name, origins)
    return covariates


def _read(
    path: Path, owner: str | None, sessions: dict[str, set[str]], warnings: list[str]
) -> _Table:
    listed = read_table(path, warnings=warnings)
    if not listed:
        raise InputError(f"{path} has no rows under its header. Fill it in, or delete it.")
    header = list(listed[0])
    of_subjects = path.name == "participants.tsv"
    subject_column = _id_column(path, header, "participant_id", required=of_subjects)
    session_column = _id_column(path, header, "session_id", required=not of_subjects)
    subject_ids = _ids(path, listed, None if owner else subject_column, "sub", sessions, warnings)
    known = sessions[owner] if owner else set().union(*sessions.values())
    session_ids = _ids(path, listed, session_column, "ses", known, warnings)
    columns = [name for name in header if name not in (subject_column, session_column)]
    rows: dict[_Key, dict[str, str] | None] = {}
    for row, subject, session in zip(listed, subject_ids, session_ids, strict=True):
        key = (owner or subject, session)
        if (subject_column and not key[0]) or (not of_subjects and not session):
            warnings.append(f"{path} has a row without an id, which is ignored.")
            continue
        cells = {name: "" if row[name] == MISSING else row[name] for name in columns}
        rows[key] = cells if rows.get(key, cells) == cells else None
    return _Table(path, columns, any(session_ids), rows)


def _id_column(path: Path, header: Sequence[str], name: str, *, required: bool) -> str | None:
    found = [column for column in header if loose(column) == loose(name)]
    if len(found) > 1:
        raise InputError(f"{path} has the columns {quoted(found)}. Keep one, as {name}.")
    if required and not found:
        raise InputError(
            f"{path} has no {name} column, only {quoted(header)}. Name the column of ids so, "
            "and part the columns by tabs."
        )
    return found[0] if found else None


def _ids(
    path: Path,
    rows: Sequence[dict[str, str]],
    column: str | None,
    prefix: str,
    known: Collection[str],
    warnings: list[str],
) -> list[str | None]:
    """Each row's id. Spreadsheets drop leading zeros, so 1 is sub-01 where nothing else can be."""
    ids = [
        f"{prefix}-" + re.sub(rf"(?i)^{prefix}[-_ ]", "", row[column])
        if column and not is_missing(row[column])
        else None
        for row in rows
    ]
    given = set(filter(None, ids))
    unmatched = sorted(given ^ set(known))
    alike = grouped(unmatched, lambda name: re.sub(r"(?<=-)0+(?=\d)", "", name.casefold()))
    taken = {}
    for pair in alike.values():
        if len(pair) == 2 and (pair[0] in given) != (pair[1] in given):
            written, meant = pair if pair[0] in given else pair[::-1]
            taken[written] = meant
    if taken:
        written = min(taken)
        warnings.append(
            f"{path}: {len(taken)} id(s) match only when case and leading zeros are ignored, such "
            f"as {written} for {taken[written]}. Write them as the folders have them."
        )
    return [name and taken.get(name, name) for name in ids]


def _add_columns(
    covariates: Covariates, table: _Table, bids_dir: Path, warnings: list[str]
) -> dict[str, str]:
    """The name that each of the table's columns goes by: ``Age`` joins an earlier ``age``."""
    earlier = {loose(name): name for name in covariates.columns if name not in table.columns}
    names = {
        name: name if name in covariates.columns else earlier.pop(loose(name), name)
        for name in table.columns
    }
    if new := [name for name in names.values() if name not in covariates.columns]:
        kind = table.path.stem.rpartition("_")[2]
        sidecars = dict.fromkeys([bids_dir / f"{kind}.json", beside(table.path, ".json")])
        described = _descriptions(sidecars, warnings)
        for name in new:
            covariates.columns[name] = described.get(name) or {"Description": f"From {kind}.tsv."}
    return names


def _descriptions(paths: Iterable[Path], warnings: list[str]) -> dict[str, dict[str, Any]]:
    content: dict[str, Any] = {}
    for path in filter(Path.exists, paths):
        try:
            content |= read_json(path)
        except InputError as error:
            warnings.append(f"Some columns are not described. {error}")
    return {name: entry for name, entry in content.items() if isinstance(entry, dict)}


def _row(table: _Table, visit: Visit, gaps: dict[Visit, str]) -> dict[str, str]:
    keys: list[_Key] = [visit, (visit.subject, None), (None, visit.session)]
    key = next((key for key in keys if key in table.rows), None)
    if key is None or table.rows[key] is None:
        name = table.path.name.rpartition("_")[2]
        gaps.setdefault(visit, f"{name} has {'no row' if key is None else 'rows that differ'}")
        return {}
    return table.rows[key] or {}


def _gap_warnings(gaps: dict[Visit, str]) -> list[str]:
    subjects = defaultdict(set)
    for (subject, _), gap in gaps.items():
        subjects[gap].add(subject)
    return [
        f"{gap} for {len(names)} subject(s), such as {min(names)}. Their cells from it are n/a; "
        "give each one row."
        for gap, names in subjects.items()
    ]


def _tidy(covariates: Covariates, name: str, origins: dict[tuple[Visit, str], _Table]) -> list[str]:
    """Give a column's numbers decimal points, and say what in it looks like a slip."""
    cells = {visit: own[name] for visit, own in covariates.cells.items() if name in own}
    given = [cell for cell in dict.fromkeys(cells.values()) if not is_missing(cell)]
    plain, doubtful = with_decimal_points(given)
    for visit, cell in cells.items():
        covariates.cells[visit][name] = plain.get(cell, cell)
        if plain and is_missing(cell):  # among words, NA is copied: it may be someone's initials
            del covariates.cells[visit][name]
    warnings = [
        f'The column "{name}" has levels that differ only in case or spaces: {quoted(alike)}. '
        "They count as different levels; if they are one, spell them alike."
        for alike in look_alikes(given)[:3]
    ]
    if doubtful:
        visit = next(visit for visit, cell in cells.items() if cell == doubtful)
        covariates.ambiguous[name] = (
            f'{origins[visit, name].path}: "{doubtful}", the {name} of {visit.subject}, could be '
            f"{doubtful.replace(',', '.')} or {re.sub('[.,]', '', doubtful)}. Write the column "
            "with decimal points, and without marks for thousands."
        )
        warnings.append(covariates.ambiguous[name])
    if any(origins[visit, name].by_session for visit in cells):
        shared = Counter(visit.subject for visit in cells if not origins[visit, name].by_session)
        if repeated := sorted(subject for subject, count in shared.items() if count > 1):
            warnings.append(
                f'"{name}" is given by session, but not for {len(repeated)} subject(s), such as '
                f"{repeated[0]}. All their sessions get the one value of participants.tsv."
            )
    return warnings
