"""The key in ``sourcedata/``: who each subject is, and which series each file came from."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from qsmprep.dicom.headers import Study
from qsmprep.dicom.people import (
    Identifiers,
    contradiction,
    is_same_study,
    reason_to_part,
    shared_identifiers,
)
from qsmprep.dicom.sorting import SortedScan
from qsmprep.errors import InputError, SetupError
from qsmprep.files.atomic import publish
from qsmprep.files.text import read_json, read_table
from qsmprep.lists import grouped

KEY_FOLDER = "sourcedata/qsmprep-dicom"
_FORMAT_VERSION = 2  # format 1 lacks sex, age and is_confirmed


@dataclass(frozen=True)
class ScanEntry:
    stem: str  # sub-01_ses-01_run-1
    series_uids: list[str]
    series_number: int
    series_description: str
    is_enhanced: bool
    variant: str
    echo_times_ms: list[float]
    slices: int
    images: list[str]  # in the dataset

    @property
    def contents(self) -> tuple[object, ...]:
        return self.echo_times_ms, self.slices, self.images

    def is_of(self, scan: SortedScan) -> bool:
        header = scan.header
        is_same_number = self.series_number == header.series_number
        other_form = is_same_number and self.is_enhanced != header.is_enhanced
        return self.variant == scan.variant and (
            not scan.lead.series_uids.isdisjoint(self.series_uids) or other_form
        )


@dataclass(eq=False)
class StudyEntry:
    subject: str
    session: str
    study_uid: str
    study_date: str
    patient_id: str
    patient_name: str
    birth_date: str
    sex: str | None = None  # None until the study of an older key is seen again
    age: str | None = None
    is_confirmed: bool = False  # the user has said that it is this subject's
    scans: list[ScanEntry] = field(default_factory=list)

    @property
    def study(self) -> Study:
        who = self.patient_id, self.patient_name, self.birth_date, self.sex or "", self.age or ""
        return Study(self.study_uid, self.study_date, *who)


@dataclass
class Key:
    entries: list[StudyEntry] = field(default_factory=list)
    shared: set[Identifiers] = field(default_factory=set)
    _completed: dict[StudyEntry, Study] = field(default_factory=dict)

    @classmethod
    def read(cls, bids_dir: Path, at_hand: Iterable[Study] = ()) -> Self:
        """The studies at hand complete an older key, and show which IDs several people have."""
        key = cls(_read_entries(key_path(bids_dir)))
        unconfirmed = []
        for study in at_hand:
            entry = key.entry_of(study)
            if entry and entry.sex is None:
                entry.sex, entry.age = study.sex, study.age
            if not (entry and entry.is_confirmed):
                unconfirmed.append(study)
        key._complete_from_participants(bids_dir)
        unconfirmed += [key.study_of(entry) for entry in key.entries if not entry.is_confirmed]
        key.shared = shared_identifiers(unconfirmed)
        return key

    def write(self, bids_dir: Path) -> None:
        content = {"format": _FORMAT_VERSION, "visits": [asdict(v) for v in self.entries]}
        text = json.dumps(content, indent=1, ensure_ascii=False) + "\n"
        publish({key_path(bids_dir): text.encode(errors="backslashreplace")})

    def study_of(self, entry: StudyEntry) -> Study:
        """All that is known of it."""
        return self._completed.get(entry, entry.study)

    def entry_of(self, study: Study) -> StudyEntry | None:
        alike = (entry for entry in self.entries if entry.study_uid == study.uid)
        return next((entry for entry in alike if is_same_study(entry.study, study)), None)

    def subject_of(self, study: Study) -> str | None:
        """The one subject that has a study of this person, and none that speaks against it."""
        if entry := self.entry_of(study):
            return entry.subject
        fitting, contrary = set(), set()
        for entry in self.entries:
            if entry.patient_id != study.patient_id:
                continue
            other = self.study_of(entry)
            if not reason_to_part(study, other, self.shared):
                fitting.add(entry.subject)
            elif contradiction(study, other) and not entry.is_confirmed:
                contrary.add(entry.subject)
        fitting -= contrary
        return fitting.pop() if len(fitting) == 1 else None

    def _complete_from_participants(self, bids_dir: Path) -> None:
        """An older import wrote the sex and the age of each subject's first study only there."""
        rows = {}
        with suppress(InputError):
            rows = {r.get("participant_id"): r for r in read_table(bids_dir / "participants.tsv")}
        for subject, (first, *_) in grouped(self.entries, lambda entry: entry.subject).items():
            if first.sex is None and (row := rows.get(f"sub-{subject}")):
                age = row.get("age", "").partition(".")[0]
                self._completed[first] = first.study._replace(sex=row.get("sex", ""), age=f"{age}Y")


def key_path(bids_dir: Path) -> Path:
    return bids_dir / KEY_FOLDER / "key.json"


def _read_entries(path: Path) -> list[StudyEntry]:
    if not path.exists() and not path.is_symlink():
        return []
    try:
        content = read_json(path)
        if content["format"] > _FORMAT_VERSION:
            raise ValueError("a later version of qsmprep wrote it")
        return [
            StudyEntry(**entry | {"scans": [ScanEntry(**scan) for scan in entry["scans"]]})
            for entry in content["visits"]
        ]
    except (InputError, KeyError, TypeError, ValueError) as error:
        raise SetupError(
            f"The key {path} cannot be used ({error}). Restore it from a backup: without it, "
            "people who were imported before would get new numbers."
        ) from None
