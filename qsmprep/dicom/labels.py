"""Subject, session and run labels, and the names of a scan's images.

Names are made of numbers and fixed words only, so no header's text can reach a path.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from qsmprep.dicom.headers import Study
from qsmprep.dicom.key import Key, ScanEntry, StudyEntry
from qsmprep.dicom.people import contradiction, likenesses, reason_to_part
from qsmprep.dicom.sorting import SortedScan
from qsmprep.dicom.stacks import SAME_START_S, Slot, Stack
from qsmprep.errors import SetupError
from qsmprep.files.filenames import beside, join_name, parse_entities, split_name
from qsmprep.lists import grouped


@dataclass(frozen=True)
class WantedLabels:
    subject: str | None = None
    session: str | None = None
    same_person: bool = False  # the user vouches for it, whatever the headers say


def check_wanted(wanted: WantedLabels, studies: Sequence[Study], key: Key) -> None:
    """Refuse labels that would renumber somebody, or mix two people or two days."""
    for study in studies if wanted.subject or wanted.session else ():
        who = f"Patient '{printable(study.patient_id)}'"
        known, entry = key.subject_of(study), key.entry_of(study)
        own = [other for other in studies if not reason_to_part(study, other, key.shared)]
        if wanted.subject and known and known != wanted.subject:
            raise SetupError(
                f"{who} is sub-{known} already, and is never renumbered. Leave out --subject."
            )
        if wanted.session and entry and entry.session != wanted.session:
            raise SetupError(
                f"{who} has this visit as ses-{entry.session} already. Leave out --session."
            )
        if wanted.subject and not wanted.same_person:
            if len(own) < len(studies):
                raise SetupError(
                    "--subject names one person, but there may be several. Choose one with "
                    "--patient or --date, or add --same-person if they are one."
                )
            holders = [key.study_of(e) for e in key.entries if e.subject == wanted.subject]
            is_alike = any(set(likenesses(study)) & set(likenesses(h)) for h in holders)
            is_contrary = any(contradiction(study, holder) for holder in holders)
            if holders and not known and (is_contrary or not is_alike):
                raise SetupError(
                    f"sub-{wanted.subject} may be somebody else, by the key. Choose another "
                    "label, or add --same-person if they are one."
                )
        if wanted.session:
            days = {other.date for other in (studies if wanted.subject else own)}
            place = wanted.subject or known, wanted.session
            days |= {e.study_date for e in key.entries if (e.subject, e.session) == place}
            if len(days) > 1:
                raise SetupError(
                    f"{who} would have visits of different days in ses-{wanted.session}. Choose "
                    "another label, or one visit with --date."
                )


def label_study(study: Study, key: Key, bids_dir: Path, wanted: WantedLabels) -> StudyEntry:
    """The study's entry in the key, or a new one with the next free numbers."""
    vouched = wanted.same_person and bool(wanted.subject)
    if entry := key.entry_of(study):
        entry.is_confirmed |= vouched
        return entry
    known, taken = key.subject_of(study), [entry.subject for entry in key.entries]
    subject = known or wanted.subject or _next_number("sub", taken, bids_dir)
    sessions = [entry.session for entry in key.entries if entry.subject == subject]
    session = wanted.session or _next_number("ses", sessions, bids_dir / f"sub-{subject}")
    is_confirmed = vouched or (not known and subject in taken)
    return StudyEntry(subject, session, *study, is_confirmed=is_confirmed)


def name_scans(
    scans: Sequence[SortedScan], study: StudyEntry, key: Key, bids_dir: Path
) -> dict[SortedScan, str]:
    """A stem for each new scan of a study. Every scan has a run, so a later one renames none."""
    levels = {"sub": study.subject, "ses": study.session}
    alongside = [e for e in key.entries if (e.subject, e.session) == (study.subject, study.session)]
    taken = [Path(image) for entry in alongside for scan in entry.scans for image in scan.images]
    taken += (bids_dir / _folder(study)).glob("*.nii*")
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


def image_paths(scan: SortedScan, stem: str, study: StudyEntry) -> dict[tuple[Stack, Slot], str]:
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
            paths[stack, slot] = f"{_folder(study)}/{name}_{suffix_of(scan)}.nii.gz"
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


def describe_study(study: Study) -> str:
    day = f"{study.date[:4]}-{study.date[4:6]}-{study.date[6:]}" if len(study.date) == 8 else ""
    return printable(f"Patient {study.patient_id or '(no ID)'}, {day or 'no date'}")


def _folder(study: StudyEntry) -> str:
    return f"sub-{study.subject}/ses-{study.session}/anat"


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
