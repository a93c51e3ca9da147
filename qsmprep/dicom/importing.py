"""``qsmprep-dicom import``: from sorted scans to a dataset."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from qsmprep.dicom import dataset
from qsmprep.dicom.completeness import FEWEST_SLICES
from qsmprep.dicom.headers import Header, Visit
from qsmprep.dicom.integrity import is_cut
from qsmprep.dicom.inventory import Stray, progress_bar, take_inventory, tolerating_bad_values
from qsmprep.dicom.key import KEY_FOLDER, Key, VisitEntry, is_same_person, may_be_same_person
from qsmprep.dicom.labels import (
    WantedLabels,
    check_wanted,
    describe_study,
    image_paths,
    label_visit,
    name_scans,
    scan_entry,
)
from qsmprep.dicom.locations import refuse_writing_inside
from qsmprep.dicom.selection import Selection
from qsmprep.dicom.sorting import SortedScan, sort_scans
from qsmprep.dicom.stacks import grouped
from qsmprep.errors import InputError, SetupError


@dataclass
class Import:
    """What an import did, or in a dry run would do."""

    scans: list[SortedScan]
    strays: list[Stray]
    visits: dict[Visit, VisitEntry] = field(default_factory=dict)
    images: dict[SortedScan, list[str]] = field(default_factory=dict)  # in the dataset
    there_already: set[SortedScan] = field(default_factory=set)
    failed: set[SortedScan] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def import_dicom(
    source: Path,
    bids_dir: Path,
    *,
    selection: Selection,
    wanted: WantedLabels,
    trust_labels: bool,
    dry_run: bool,
    processes: int,
) -> Import:
    refuse_writing_inside(source, bids_dir, bids_dir / KEY_FOLDER)
    if bids_dir.exists() and not bids_dir.is_dir():
        raise SetupError(f"{bids_dir} is not a folder. Give a new folder or a BIDS dataset.")
    key = Key.read(bids_dir)
    inventory = take_inventory(source, processes)
    done = Import(sort_scans(inventory.slices, trust_labels), inventory.strays)
    selected = selection.apply(done.scans)
    if not selection.series:
        _leave_lone_anatomy(done.scans, key)
    chosen = grouped((s for s in done.scans if not s.left_because), lambda s: s.header.visit)
    headers = [scans[0].header for scans in chosen.values()]
    check_wanted(wanted, headers, key)
    _tell_what_is_skipped(selected, done)
    if not chosen:
        return done
    with nullcontext() if dry_run else dataset.opened_for_import(bids_dir):
        key = Key.read(bids_dir)  # another import may have added to it meanwhile
        check_wanted(wanted, headers, key)
        importer = _Importer(bids_dir, key, done, dry_run, processes)
        count = 0 if dry_run else sum(map(len, chosen.values()))
        with tolerating_bad_values(), progress_bar("Converting", count, "scans") as bar:
            for scans in chosen.values():
                visit = label_visit(scans[0].header, key, bids_dir, wanted)
                for scan, stems in importer.stems(scans, visit).items():
                    importer.add(scan, stems, visit)
                    bar.update()
        done.warnings += _possible_twins(list(done.visits.values()), key)
        done.warnings += _cut_images(key, bids_dir, done)
        if not dry_run:
            _list_participants(bids_dir, headers, done)
    return done


@dataclass
class _Importer:
    bids_dir: Path
    key: Key
    done: Import
    dry_run: bool
    threads: int

    def stems(self, scans: list[SortedScan], visit: VisitEntry) -> dict[SortedScan, list[str]]:
        """A scan has several only if an earlier import took its echoes for separate runs."""
        old = {}
        for scan in scans:
            own = [entry for entry in visit.scans if entry.is_of(scan)]
            same = [e for e in own if e.series_uids == scan.series_uids]
            old[scan] = [entry.stem for entry in same[-1:] or own]
        new = name_scans([s for s in scans if not old[s]], visit, self.key, self.bids_dir)
        return {scan: old[scan] or [new[scan]] for scan in scans}

    def add(self, scan: SortedScan, stems: list[str], visit: VisitEntry) -> None:
        paths = image_paths(scan, stems[0], visit)
        entry = scan_entry(scan, stems[0], paths.values())
        earlier = [e for e in visit.scans if e.stem in stems and e.is_of(scan)]
        changed = [e.contents for e in earlier] != [entry.contents]
        try:
            if changed and any((self.bids_dir / i).exists() for e in earlier for i in e.images):
                raise InputError(
                    f"it was imported before, as {', '.join(stems)}, with other echoes, parts or "
                    "slices. Delete those files to import it again"
                )
            is_whole = not dataset.missing_files(entry.images, self.bids_dir)
            if not (is_whole or self.dry_run):
                sidecar = dataset.stage(paths, self.bids_dir, self.threads)
                scan.notes += _notes(scan, sidecar)
            if not is_whole and any(is_cut(self.bids_dir / image) for image in entry.images):
                scan.notes.append("replaces images that were cut short")
        except InputError as error:
            scan.left_because = str(error)
            self.done.failed.add(scan)
            self.done.failures.append(_failure(scan))
            return
        if visit not in self.key.visits:
            self.key.visits.append(visit)
        if changed:
            visit.scans[:] = [*(e for e in visit.scans if e not in earlier), entry]
        if is_whole:
            self.done.there_already.add(scan)
        elif not self.dry_run:
            # The key comes first, so that files left by an interruption keep their owner.
            self.key.write(self.bids_dir)
            dataset.describe_dataset(self.bids_dir, bool(scan.lead.coils))
            dataset.move_into_place(entry.images, self.bids_dir)
        self.done.visits[scan.header.visit] = visit
        self.done.images[scan] = entry.images


def _leave_lone_anatomy(scans: Sequence[SortedScan], key: Key) -> None:
    with_phase = {s.header.visit for s in scans if s.kind == "gre" and not s.left_because}
    with_phase |= {entry.visit for entry in key.visits}
    for scan in scans:
        visit = scan.header.visit
        if not scan.left_because and not any(is_same_person(visit, v) for v in with_phase):
            scan.left_because = (
                f"a {scan.kind} of somebody with no usable gradient echo; --series takes it anyway"
            )


def _tell_what_is_skipped(selected: Sequence[SortedScan], done: Import) -> None:
    """A study with nothing to give is a warning; one that a bad copy has lost is a failure."""
    if count := sum(stray.is_loss for stray in done.strays):
        done.failures.append(
            f"{count} file(s) or folder(s) could not be read, and may hold somebody's scans. The "
            "lines under the table say why."
        )
    for scans in grouped(selected, lambda scan: scan.header.visit).values():
        echoes = [s for s in scans if s.kind == "gre" and len(s.lead.positions_mm) >= FEWEST_SLICES]
        if echoes and all(scan.left_because for scan in echoes):
            done.failures.append(_failure(echoes[0]))
        elif all(scan.left_because for scan in scans):
            done.warnings.append(f"{describe_study(scans[0].header)}: no series can be used.")


def _failure(scan: SortedScan) -> str:
    which = f"{describe_study(scan.header)}, series {scan.header.series_number}"
    return f"{which} was not imported: {scan.left_because}."


def _cut_images(key: Key, bids_dir: Path, done: Import) -> list[str]:
    """Those that this import cannot mend, since their DICOM files are not part of it."""
    own = {image for images in done.images.values() for image in images}
    return [
        f"{scan.stem} has images that are cut short. Import series {scan.series_number} of that "
        "visit again."
        for entry in key.visits
        for scan in entry.scans
        if any(is_cut(bids_dir / image) for image in scan.images if image not in own)
    ]


def _notes(scan: SortedScan, sidecar: dict[str, object]) -> list[str]:
    several_elements = any(mark in scan.header.coil for mark in ";,-")
    if (
        scan.kind == "gre"
        and several_elements
        and sidecar.get("CoilCombinationMethod") == "Sum of Squares"
    ):
        return ["its coils were combined by sum of squares, which can spoil the phase"]
    return []


def _possible_twins(visits: list[VisitEntry], key: Key) -> list[str]:
    pairs = {
        tuple(sorted((visit.subject, other.subject)))
        for visit in visits
        for other in key.visits
        if visit.subject != other.subject
        and may_be_same_person(visit.visit.person, other.visit.person)
    }
    return [
        f"sub-{first} and sub-{second} share an ID, or a name and a birth date, but not all "
        f"three. They are kept apart. If they are one person, import the visits of sub-{second} "
        f"with --subject {first} --same-person, after deleting any that are in the dataset and "
        "its key."
        for first, second in sorted(pairs)
    ]


def _list_participants(bids_dir: Path, headers: list[Header], done: Import) -> None:
    first_visits = {
        done.visits[h.visit].subject: h for h in headers[::-1] if h.visit in done.visits
    }
    try:
        dataset.list_participants(bids_dir, first_visits)
    except InputError as error:
        done.warnings.append(f"The new subjects are not in the table of participants: {error}")
