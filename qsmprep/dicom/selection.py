"""The user's choice among people, days and series."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from qsmprep.dicom.headers import Header
from qsmprep.dicom.sorting import SortedScan
from qsmprep.errors import SetupError


@dataclass(frozen=True)
class Selection:
    patients: Sequence[str] = ()
    dates: Sequence[str] = ()
    series: Sequence[str] = ()  # numbers, or patterns for the description
    skipped_series: Sequence[str] = ()

    def apply(self, scans: Sequence[SortedScan]) -> list[SortedScan]:
        """The chosen scans; the others are left. Any one series stands for its whole scan."""
        tests = (
            ("--patient", self.patients, _is_patient, True),
            ("--date", self.dates, _is_date, True),
            ("--series", self.series, _is_series, True),
            ("--skip-series", self.skipped_series, _is_series, False),
        )
        unwanted = set()
        for option, values, fits, keeps in tests:
            hit: set[SortedScan] = set()
            for value in values:
                own = {scan for scan in scans if any(fits(h, value) for h in scan.headers)}
                if not own:
                    raise SetupError(
                        f"{option} {value} matches nothing. `qsmprep-dicom import --dry-run` "
                        "lists what is there."
                    )
                hit |= own
            for scan in scans if values else ():
                if (scan in hit) != keeps:
                    scan.left_because = scan.left_because or f"left out by {option}"
                    unwanted.add(scan)
        return [scan for scan in scans if scan not in unwanted]


def _is_patient(header: Header, value: str) -> bool:
    return header.study.patient_id == value


def _is_date(header: Header, value: str) -> bool:
    return header.study.date == value.replace("-", "")


def _is_series(header: Header, value: str) -> bool:
    if value.isdecimal():
        return header.series_number == int(value)
    description, pattern = header.description.casefold(), value.casefold()
    return description == pattern or fnmatchcase(description, pattern)
