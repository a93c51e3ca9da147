"""Subject, session and run labels, and the names of a scan's images.

Names are made of numbers and fixed words only, so no header's text can reach a path.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from qsmprep.dicom.headers import Header
from qsmprep.dicom.key import Key, ScanEntry, VisitEntry, is_same_person, may_be_same_person
from qsmprep.dicom.sorting import SortedScan
from qsmprep.dicom.stacks import SAME_START_S, Slot, Stack, grouped
from qsmprep.errors import SetupError
from qsmprep.files.filenames import beside, join_name, parse_entities, split_name


@dataclass(frozen=True)
class WantedLabels:
    subject: str | None = None
    session: str | None = None
    same_person: bool = False  # the user vouches for it, whatever the headers say


def check_wanted(wanted: WantedLabels, headers: Sequence[Header], key: Key) -> None:
    """Refuse labels that would renumber somebody, or mix two people or two days."""
    for header in headers:
        visit, who = header.visit, f"Patient '{printable(header.visit.person.id)}'"
        known, entry = key.visits_of(visit), key.entry_of(visit)
        if wanted.subject and known and known[0].subject != wanted.subject:
            raise SetupError(
                f"{who} is sub-{known[0].subject} already, and is never renumbered. "
                "Leave out --subject."
            )
        if wanted.session and entry and entry.session != wanted.session:
            raise SetupError(
                f"{who} has this visit as ses-{entry.session} already. Leave out --session."
            )
        if wanted.subject and not wanted.same_person:
            if not all(is_same_person(visit, other.visit) for other in headers):
                raise SetupError(
                    "--subject names one person, but there are several. Choose one with "
                    "--patient, or add --same-person if they are one."
                )
            holders = [e.visit.person for e in key.visits if e.subject == wanted.subject]
            if (
                holders
                and not known
                and not any(may_be_same_person(visit.person, p) for p in holders)
            ):
                raise SetupError(
                    f"sub-{wanted.subject} is somebody else, by the key. Choose another label, or "
                    "add --same-person if only the ID and the name have changed."
                )
        if wanted.session:
            subject = wanted.subject or (known[0].subject if known else None)
            days = {
                h.study_date for h in headers if wanted.subject or is_same_person(visit, h.visit)
            }
            place = subject, wanted.session
            days |= {e.study_date for e in key.visits if (e.subject, e.session) == place}
            if len(days) > 1:
                raise SetupError(
                    f"{who} would have visits of different days in ses-{wanted.session}. Choose "
                    "another label, or one visit with --date."
                )


def label_visit(header: Header, key: Key, bids_dir: Path, wanted: WantedLabels) -> VisitEntry:
    """The visit's entry in the key, or a new one with the next free numbers."""
    if entry := key.entry_of(header.visit):
        return entry
    known = key.visits_of(header.visit)
    subject = known[0].subject if known else wanted.subject
    subject = subject or _next_number("sub", [e.subject for e in key.visits], bids_dir)
    sessions = [entry.session for entry in key.visits if entry.subject == subject]
    session = wanted.session or _next_number("ses", sessions, bids_dir / f"sub-{subject}")
    person, study_uid = header.visit
    return VisitEntry(subject, session, *person, study_uid, header.study_date)


def name_scans(
    scans: Sequence[SortedScan], visit: VisitEntry, key: Key, bids_dir: Path
) -> dict[SortedScan, str]:
    """A stem for each new scan of a visit. Every scan has a run, so a later one renames none."""
    levels = {"sub": visit.subject, "ses": visit.session}
    alongside = [e for e in key.visits if (e.subject, e.session) == (visit.subject, visit.session)]
    taken = [Path(image) for entry in alongside for scan in entry.scans for image in scan.images]
    taken += (bids_dir / _folder(visit)).glob("*.nii*")
    stems = {}
    for kind, alike in grouped(scans, lambda scan: scan.kind).items():
        measurements = _measurements(alike)
        protocols = [_protocol(measurement[0].lead) for measurement in measurements]
        differs = kind == "gre" and len(set(protocols)) > 1
        first_run = _last_run(taken, ("MEGRE", "T2starw") if kind == "gre" else (str(kind),)) + 1
        for index, measurement in enumerate(measurements):
            acq, run = protocols[index] if differs else "", str(first_run + index)
            for scan, rec in zip(measurement, _reconstructions(measurement), strict=True):
                stems[scan] = _name(levels | {"acq": acq, "rec": rec, "run": run})
    return stems


def image_paths(scan: SortedScan, stem: str, visit: VisitEntry) -> dict[tuple[Stack, Slot], str]:
    """In the dataset, and with the phase last, so that a scan that is half there is refused."""
    echoes = scan.lead.echoes_ms
    paths = {}
    for stack in sorted(scan.stacks, key=lambda s: s.header.part in ("phase", "imag")):
        coils = stack.coils
        for slot in sorted(stack.volumes):
            own = {
                "coil": f"{coils.index(slot.coil) + 1:02}" if coils else "",
                "echo": str(echoes.index(slot.echo_ms) + 1) if len(echoes) > 1 else "",
                "part": stack.header.part if scan.kind == "gre" else "",
            }
            name = _name(parse_entities(stem) | own)
            paths[stack, slot] = f"{_folder(visit)}/{name}_{suffix_of(scan)}.nii.gz"
    return paths


def suffix_of(scan: SortedScan) -> str:
    if scan.kind != "gre":
        return str(scan.kind)
    return "MEGRE" if len(scan.lead.echoes_ms) > 1 else "T2starw"


def scan_entry(scan: SortedScan, stem: str, images: Iterable[str]) -> ScanEntry:
    header = scan.header
    return ScanEntry(
        stem=stem,
        series_uids=scan.series_uids,
        series_number=header.series_number,
        series_description=header.description,
        is_enhanced=header.is_enhanced,
        variant=scan.variant,
        echo_times_ms=scan.lead.echoes_ms,
        slices=len(scan.lead.positions_mm),
        images=list(images),
    )


def printable(text: str) -> str:
    """A header's text without the characters that steer a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def describe_study(header: Header) -> str:
    day = header.study_date
    day = f"{day[:4]}-{day[4:6]}-{day[6:]}" if len(day) == 8 else "no date"
    return printable(f"Patient {header.visit.person.id or '(no ID)'}, {day}")


def _folder(visit: VisitEntry) -> str:
    return f"sub-{visit.subject}/ses-{visit.session}/anat"


def _name(entities: dict[str, str]) -> str:
    return join_name({key: label for key, label in entities.items() if label})


def _last_run(images: Iterable[Path], suffixes: Sequence[str]) -> int:
    names = (split_name(beside(image, "")) for image in images)
    runs = [entities.get("run", "") for entities, suffix in names if suffix in suffixes]
    return max((int(run) for run in runs if run.isdecimal()), default=0)


def _next_number(entity: str, labels: list[str], folder: Path) -> str:
    labels = labels + [path.name.removeprefix(f"{entity}-") for path in folder.glob(f"{entity}-*")]
    return f"{max((int(label) for label in labels if label.isdecimal()), default=0) + 1:02}"


def _measurements(scans: Sequence[SortedScan]) -> list[list[SortedScan]]:
    """Scans that began together, and yet differ, are reconstructions of one measurement."""

    def look(scan: SortedScan) -> tuple[object, ...]:
        return scan.variant, scan.header.description, len(scan.lead.positions_mm)

    groups: list[list[SortedScan]] = []
    for scan in scans:
        for group in reversed(groups):
            own, first = scan.lead, group[0].lead
            if (
                own.start_s is not None
                and own.seconds_from(first) <= SAME_START_S
                and (own.repeat, own.echoes_ms) == (first.repeat, first.echoes_ms)
                and look(scan) not in map(look, group)
            ):
                group.append(scan)
                break
        else:
            groups.append([scan])
    return groups


def _reconstructions(scans: list[SortedScan]) -> list[str]:
    if len(scans) == 1:
        return [""]
    labels = []
    for scan in scans:
        marks = sorted(scan.header.marks & {"dis2d", "dis3d", "norm"})
        labels.append("uncombined" if scan.lead.coils else "".join(marks) or "plain")
    if len(set(labels)) < len(labels):
        labels = [str(number) for number in range(1, len(scans) + 1)]
    return labels


def _protocol(stack: Stack) -> str:
    """``5echo0p8mm``, with the longest side of a voxel."""
    step_mm = sum((stack.positions_mm[1] - stack.positions_mm[0]) ** 2) ** 0.5
    longest_mm = round(max(*stack.header.pixel_mm, step_mm), 1)
    return f"{len(stack.echoes_ms)}echo{longest_mm:g}mm".replace(".", "p")
