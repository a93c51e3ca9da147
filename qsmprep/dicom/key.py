"""The key in ``sourcedata/``: who each subject is, and which series each file came from."""

import json
import re
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Self

from qsmprep.dicom.headers import Person, Visit
from qsmprep.dicom.sorting import SortedScan
from qsmprep.errors import InputError, SetupError
from qsmprep.files.atomic import publish
from qsmprep.files.text import read_json

KEY_FOLDER = "sourcedata/qsmprep-dicom"
_FORMAT_VERSION = 1
_NOBODY = re.compile(r"|anon(ym(ous|i[sz]ed))?|unknown|none|removed|x+|0+")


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
        other_form = (self.series_number, not self.is_enhanced) == (
            header.series_number,
            header.is_enhanced,
        )
        return self.variant == scan.variant and (
            not scan.lead.series_uids.isdisjoint(self.series_uids) or other_form
        )


@dataclass(frozen=True)
class VisitEntry:
    subject: str
    session: str
    patient_id: str
    patient_name: str
    birth_date: str
    study_uid: str
    study_date: str
    scans: list[ScanEntry] = field(default_factory=list)

    @property
    def visit(self) -> Visit:
        return Visit(Person(self.patient_id, self.patient_name, self.birth_date), self.study_uid)


@dataclass
class Key:
    visits: list[VisitEntry] = field(default_factory=list)

    @classmethod
    def read(cls, bids_dir: Path) -> Self:
        path = key_path(bids_dir)
        if not path.exists() and not path.is_symlink():
            return cls()
        try:
            content = read_json(path)
            if content["format"] != _FORMAT_VERSION:
                raise ValueError("a later version of qsmprep wrote it")
            return cls(
                [
                    VisitEntry(**visit | {"scans": [ScanEntry(**s) for s in visit["scans"]]})
                    for visit in content["visits"]
                ]
            )
        except (InputError, KeyError, TypeError, ValueError) as error:
            raise SetupError(
                f"The key {path} cannot be used ({error}). Restore it from a backup: without it, "
                "people who were imported before would get new numbers."
            ) from None

    def write(self, bids_dir: Path) -> None:
        content = {"format": _FORMAT_VERSION, "visits": [asdict(v) for v in self.visits]}
        text = json.dumps(content, indent=1, ensure_ascii=False) + "\n"
        publish({key_path(bids_dir): text.encode(errors="backslashreplace")})

    def entry_of(self, visit: Visit) -> VisitEntry | None:
        return next((e for e in self.visits_of(visit) if e.study_uid == visit.study_uid), None)

    def visits_of(self, visit: Visit) -> list[VisitEntry]:
        """Those of the same person."""
        return [entry for entry in self.visits if is_same_person(entry.visit, visit)]


def key_path(bids_dir: Path) -> Path:
    return bids_dir / KEY_FOLDER / "key.json"


def is_same_person(first: Visit, second: Visit) -> bool:
    """The same ID and name, and no other birth date. In doubt, they are two people."""
    one, other = first.person, second.person
    if one.id != other.id or plain_name(one.name) != plain_name(other.name):
        return False
    if _is_nobody(one.id) and _is_nobody(one.name):
        return first.study_uid == second.study_uid
    return one.birth_date == other.birth_date or not (one.birth_date and other.birth_date)


def may_be_same_person(one: Person, other: Person) -> bool:
    """The same ID, or the same name and birth date."""
    if one.id == other.id and not _is_nobody(one.id):
        return True
    names = plain_name(one.name), plain_name(other.name)
    return names[0] == names[1] and not _is_nobody(one.name) and one.birth_date == other.birth_date


@cache
def plain_name(name: str) -> str:
    """``DOE^JOHN^^`` and ``Doe, John`` are one name."""
    return " ".join(re.findall(r"[^\s^,]+", name.casefold().partition("=")[0] or name))


def _is_nobody(text: str) -> bool:
    return bool(_NOBODY.fullmatch(plain_name(text)))
