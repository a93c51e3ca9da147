"""``qsmprep-dicom import``: from sorted scans to a dataset."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from qsmprep.dicom import dataset, labels
from qsmprep.dicom.completeness import FEWEST_SLICES
from qsmprep.dicom.doubts import people_kept_apart, people_merged
from qsmprep.dicom.headers import Study
from qsmprep.dicom.integrity import is_cut
from qsmprep.dicom.inventory import Stray, progress_bar, take_inventory, tolerating_bad_values
from qsmprep.dicom.key import KEY_FOLDER, Key, StudyEntry
from qsmprep.dicom.labels import WantedLabels, describe_study
from qsmprep.dicom.locations import refuse_writing_inside
from qsmprep.dicom.people import is_same_study, reason_to_part
from qsmprep.dicom.selection import Selection
from qsmprep.dicom.sorting import SortedScan, sort_scans
from qsmprep.errors import InputError, SetupError
from qsmprep.lists import grouped


@dataclass
class Import:
    """What an import did, or in a dry run would do."""

    scans: list[SortedScan]
    strays: list[Stray]
    studies: dict[Study, StudyEntry] = field(default_factory=dict)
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
    Key.read(bids_dir)  # a bad key is refused before the long wait
    inventory = take_inventory(source, processes)
    done = Import(sort_scans(inventory.slices, trust_labels), inventory.strays)
    at_hand = list(dict.fromkeys(scan.header.study for scan in done.scans))
    key = Key.read(bids_dir, at_hand)
    selected = selection.apply(done.scans)
    if not selection.series:
        _leave_lone_anatomy(done.scans, key)
    chosen = grouped((s for s in done.scans if not s.left_because), lambda s: s.header.study)
    labels.check_wanted(wanted, list(chosen), key)
    _tell_what_is_skipped(selected, done)
    if not chosen:
        return done
    with nullcontext() if dry_run else dataset.opened_for_import(bids_dir):
        key = Key.read(bids_dir, at_hand)  # another import may have added to it meanwhile
        labels.check_wanted(wanted, list(chosen), key)
        importer = _Importer(bids_dir, key, done, dry_run, processes)
        count = 0 if dry_run else sum(map(len, chosen.values()))
        with tolerating_bad_values(), progress_bar("Converting", count, "scans") as bar:
            for study, scans in chosen.items():
                entry = labels.label_study(study, key, bids_dir, wanted)
                for scan, stems in importer.stems(scans, entry).items():
                    importer.add(scan, stems, entry)
                    bar.update()
        done.warnings += people_kept_apart(key, {entry.subject for entry in done.studies.values()})
        done.warnings += [*people_merged(key), *_cut_images(key, bids_dir, done)]
        if done.studies and not dry_run:
            key.write(bids_dir)
            _list_participants(bids_dir, done)
    return done


@dataclass
class _Importer:
    bids_dir: Path
    key: Key
    done: Import
    dry_run: bool
    threads: int

    def stems(self, scans: list[SortedScan], study: StudyEntry) -> dict[SortedScan, list[str]]:
        """A scan has several only if an earlier import took its echoes for separate runs."""
        old = {}
        for scan in scans:
            own = [entry for entry in study.scans if entry.is_of(scan)]
            same = [e for e in own if e.series_uids == scan.series_uids]
            old[scan] = [entry.stem for entry in same[-1:] or own]
        new = labels.name_scans([s for s in scans if not old[s]], study, self.key, self.bids_dir)
        return {scan: old[scan] or [new[scan]] for scan in scans}

    def add(self, scan: SortedScan, stems: list[str], study: StudyEntry) -> None:
        paths = labels.image_paths(scan, stems[0], study)
        entry = labels.scan_entry(scan, stems[0], paths.values())
        earlier = [e for e in study.scans if e.stem in stems and e.is_of(scan)]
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
        if study not in self.key.entries:
            self.key.entries.append(study)
        if changed:
            study.scans[:] = [*(e for e in study.scans if e not in earlier), entry]
        if is_whole:
            self.done.there_already.add(scan)
        elif not self.dry_run:
            # The key comes first, so that files left by an interruption keep their owner.
            self.key.write(self.bids_dir)
            dataset.describe_dataset(self.bids_dir, bool(scan.lead.coils))
            dataset.move_into_place(entry.images, self.bids_dir)
        self.done.studies[scan.header.study] = study
        self.done.images[scan] = entry.images


def _leave_lone_anatomy(scans: Sequence[SortedScan], key: Key) -> None:
    with_phase = {s.header.study for s in scans if s.kind == "gre" and not s.left_because}
    with_phase |= set(map(key.study_of, key.entries))
    for scan in scans:
        if scan.left_because or scan.header.study in with_phase:
            continue
        if all(reason_to_part(scan.header.study, other, key.shared) for other in with_phase):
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
    taken = {scan.header.study for scan in selected if not scan.left_because}
    for study, scans in grouped(selected, lambda scan: scan.header.study).items():
        echoes = [s for s in scans if s.kind == "gre" and len(s.lead.positions_mm) >= FEWEST_SLICES]
        if echoes and all(scan.left_because for scan in echoes):
            done.failures.append(_failure(echoes[0]))
        elif not any(is_same_study(study, other) for other in taken):
            done.warnings.append(f"{describe_study(study)}: no series can be used.")


def _failure(scan: SortedScan) -> str:
    which = f"{describe_study(scan.header.study)}, series {scan.header.series_number}"
    return f"{which} was not imported: {scan.left_because}."


def _cut_images(key: Key, bids_dir: Path, done: Import) -> list[str]:
    """Those that this import cannot mend, since their DICOM files are not part of it."""
    own = {image for images in done.images.values() for image in images}
    return [
        f"{scan.stem} has images that are cut short. Import series {scan.series_number} of that "
        "visit again."
        for entry in key.entries
        for scan in entry.scans
        if any(is_cut(bids_dir / image) for image in scan.images if image not in own)
    ]


def _notes(scan: SortedScan, sidecar: dict[str, object]) -> list[str]:
    several_elements = any(mark in scan.header.coil for mark in ";,-")
    is_summed = sidecar.get("CoilCombinationMethod") == "Sum of Squares"
    if scan.kind == "gre" and several_elements and is_summed:
        return ["its coils were combined by sum of squares, which can spoil the phase"]
    return []


def _list_participants(bids_dir: Path, done: Import) -> None:
    first_studies = {entry.subject: study for study, entry in reversed(done.studies.items())}
    try:
        dataset.list_participants(bids_dir, first_studies)
    except InputError as error:
        done.warnings.append(f"The new subjects are not in the table of participants: {error}")
