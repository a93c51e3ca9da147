"""The table of series that an import prints."""

from collections.abc import Iterator

from qsmprep.dicom.headers import Header, Slice
from qsmprep.dicom.importing import Import
from qsmprep.dicom.inventory import stray_lines
from qsmprep.dicom.labels import describe_study, printable, suffix_of
from qsmprep.dicom.sorting import SortedScan
from qsmprep.files.filenames import join_name, split_name
from qsmprep.lists import grouped

_COLUMNS = ("Series", "Description", "Images", "Parts", "Outcome")
_PARTS = ("mag", "phase", "real", "imag")

_Row = tuple[str, str, str, str, str]


def series_table(done: Import) -> str:
    """A block for each study, and in it a row for each thing that became of a series."""
    lines = []
    for study, scans in grouped(done.scans, lambda scan: scan.header.study).items():
        entry = done.studies.get(study)
        label = f": sub-{entry.subject}, ses-{entry.session}" if entry else ""
        lines += [describe_study(study) + label]
        rows = [_COLUMNS, *_rows(scans, done)]
        widths = [max(len(row[column]) for row in rows) for column in range(4)]
        for number, description, count, parts, outcome in rows:
            cells = number.rjust(widths[0]), description.ljust(widths[1]), count.rjust(widths[2])
            lines.append("  ".join(["", *cells, parts.ljust(widths[3]), outcome]))
        lines.append("")
    return "\n".join([*lines, *map(printable, stray_lines(done.strays))]).rstrip()


def _rows(scans: list[SortedScan], done: Import) -> Iterator[_Row]:
    found: dict[tuple[tuple[int, str, bool], str], list[Slice]] = {}
    for scan in scans:
        outcome = printable(_outcome(scan, done))
        for stack in scan.stacks:
            for series, slices in grouped(stack.slices, lambda s: _series(s.header)).items():
                found.setdefault((series, outcome), []).extend(slices)
    for ((number, _, _), outcome), slices in sorted(found.items(), key=lambda item: item[0][0]):
        header, parts = slices[0].header, {one.header.part for one in slices}
        listing = " ".join(part for part in _PARTS if part in parts) if header.is_mr_image else ""
        yield str(number), printable(header.description), str(len(slices)), listing, outcome


def _series(header: Header) -> tuple[int, str, bool]:
    return header.series_number, header.series_uid, header.is_enhanced


def _outcome(scan: SortedScan, done: Import) -> str:
    if scan.left_because:
        return f"{'FAILED' if scan in done.failed else 'left'}: {scan.left_because}"
    entities, _ = split_name(done.images[scan][0])
    stem = join_name({k: v for k, v in entities.items() if k not in ("coil", "echo", "part")})
    echoes, coils = len(scan.lead.echoes_ms), len(scan.lead.coils)
    details = [f"{echoes} echoes"] * (echoes > 1) + [f"{coils} coils"] * (coils > 1)
    details += ["there already"] * (scan in done.there_already)
    text = ", ".join([f"{stem}_{suffix_of(scan)}", *details])
    return "; ".join([text, *(f"NOTE: {note}" for note in scan.notes)])
