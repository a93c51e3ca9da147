"""Which of a dataset's acquisitions the user asks for, and which of those have no results."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from qsmprep.bids.discovery import find_acquisitions
from qsmprep.bids.filters import Query, name_matches
from qsmprep.derivatives.runs import Run
from qsmprep.errors import SetupError, suggest
from qsmprep.group.entry import Entry
from qsmprep.group.notes import EVERYTHING, NOT_CHOSEN, Notes
from qsmprep.group.visits import Visit
from qsmprep.lists import few_named

_NOT_RUN = "no results: the participant level has not run it"
_NO_SCAN = "no results: the dataset has no gradient-echo phase of it"


class Selection:
    """``labels`` are the subjects under ``sub`` and the sessions under ``ses``; none means all."""

    def __init__(self, bids_dir: Path, labels: Mapping[str, Sequence[str]], query: Query) -> None:
        self._bids_dir, self._query = bids_dir, query
        self._labels = {
            key: {label.removeprefix(f"{key}-") for label in given}
            for key, given in labels.items()
            if given
        }
        self._in_dataset = _acquisitions(bids_dir, {})
        self._filtered = _acquisitions(bids_dir, query) if query else self._in_dataset

    def chosen(self, runs: Sequence[Run], notes: Notes) -> list[Run]:
        output_dir, chosen = runs[0].output_dir, list(runs)
        for key, labels in self._labels.items():
            known = {run.record.entities[key] for run in chosen if key in run.record.entities}
            absent = sorted(labels - known)
            names = ", ".join(f"{key}-{label}" for label in absent)
            message = f"{output_dir} holds no results for {names}."
            if not (chosen := [run for run in chosen if run.record.entities.get(key) in labels]):
                raise SetupError(f"{message} {suggest(absent[0], known)}")
            if absent:
                notes.warnings.append(f"{message} Run the participant level for them.")
        names = few_named(run.record.name for run in chosen)
        if not (chosen := [run for run in chosen if self._passes_filter(run.record.name)]):
            raise SetupError(
                f"--bids-filter-file chooses none of the acquisitions in {output_dir}: {names}. "
                "Check its entities and labels against those."
            )
        kept = [run.record.name for run in chosen]
        for run in runs:
            if run.record.name not in kept:
                notes.leave_out(Entry(run, None, None), EVERYTHING, NOT_CHOSEN)
        notes.warnings += self._doubts_about_filter(kept, [run.record.name for run in runs])
        return chosen

    def _doubts_about_filter(self, kept: Sequence[str], names: Sequence[str]) -> Iterator[str]:
        for entity, labels in self._query.items():
            for label in labels if isinstance(labels, list) else ():
                if label and not any(name_matches(name, {entity: label}) for name in names):
                    yield f'No result has the {entity} "{label}" of --bids-filter-file. Check it.'
        unseen = [name for name in kept if name not in self._in_dataset]
        if unseen and (untold := sorted({"suffix", "datatype"} & self._query.keys())):
            yield (
                f"{self._bids_dir} lacks the images of {few_named(unseen)}, so they are "
                f"kept whatever --bids-filter-file says of their {' and '.join(untold)}."
            )

    def count_unprocessed(self, runs: Sequence[Run], listed: Sequence[Visit], notes: Notes) -> int:
        """Note all that the dataset has or lists but ``runs`` lack, and count those still to do.

        A visit without any images counts as one acquisition: they may not have been fetched.
        """
        recorded, count = {run.record.name: run.record.entities for run in runs}, 0
        for name, entities in self._in_dataset.items():
            if name not in recorded:
                visit = Visit.of(entities)
                count += (is_wanted := self._has_labels(visit) and self._passes_filter(name))
                notes.leave_out_visit(visit, _NOT_RUN if is_wanted else NOT_CHOSEN, name)
        known = set(map(Visit.of, (self._in_dataset | recorded).values()))
        subjects = {visit.subject for visit in known}
        known |= {Visit(subject, None) for subject in subjects}
        folders = [Visit(path.name, None) for path in sorted(self._bids_dir.glob("sub-*/"))]
        folders += [Visit(*own.parts[-2:]) for own in sorted(self._bids_dir.glob("sub-*/ses-*/"))]
        for visit in dict.fromkeys(
            own if own.subject in subjects else Visit(own.subject, None)
            for own in (*listed, *folders)
            if own not in known
        ):
            told = ("subject", "session") if visit.session else ("subject",)
            query = {key: self._query[key] for key in told if key in self._query}
            is_wanted = self._has_labels(visit) and name_matches(visit.name, query)
            folder = self._bids_dir.joinpath(*filter(None, visit))
            count += is_wanted and not any(folder.glob("**/*.nii*"))
            notes.leave_out_visit(visit, _NO_SCAN if is_wanted else NOT_CHOSEN)
        return count

    def _has_labels(self, visit: Visit) -> bool:
        return all(
            not name or key not in self._labels or name.removeprefix(f"{key}-") in self._labels[key]
            for key, name in zip(("sub", "ses"), visit, strict=True)
        )

    def _passes_filter(self, name: str) -> bool:
        """As at the participant level, or by its name where the images are gone."""
        if name in self._in_dataset:
            return name in self._filtered
        return name_matches(name, self._query)


def _acquisitions(bids_dir: Path, query: Query) -> dict[str, dict[str, str]]:
    """The entities of each, by name."""
    try:
        found = find_acquisitions(bids_dir, filters={"gre": query}, validate=False)
    except SetupError:  # there are none; the group level needs only the dataset's tables
        return {}
    return {acquisition.name: acquisition.entities for acquisition in found.acquisitions}
