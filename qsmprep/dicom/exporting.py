"""``qsmprep-dicom export``: an output folder's maps as new series of their studies."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from glob import escape
from itertools import chain, count
from pathlib import Path

import numpy as np

from qsmprep.derivatives.record import record_paths
from qsmprep.derivatives.runs import Run
from qsmprep.dicom.derived_series import Coded, derived_files, series_description
from qsmprep.dicom.grids import on_grid_of
from qsmprep.dicom.inventory import stray_lines, take_inventory, tolerating_bad_values
from qsmprep.dicom.key import key_path
from qsmprep.dicom.locations import refuse_writing_inside
from qsmprep.dicom.maps import Map, read_maps
from qsmprep.dicom.origin import NotThereError, find_origin
from qsmprep.dicom.sorting import SortedScan, sort_scans
from qsmprep.errors import InputError, SetupError, suggest
from qsmprep.files.atomic import publish
from qsmprep.files.locks import locked


@dataclass
class Export:
    """A sentence for each series written, and for each thing to know or to mend."""

    written: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def export_maps(
    output_dir: Path,
    source: Path,
    destination: Path,
    *,
    subjects: Sequence[str],
    bids_dir: Path | None,
    processes: int,
) -> Export:
    refuse_writing_inside(source, destination)
    _refuse_datasets(destination)
    if bids_dir and not key_path(bids_dir).is_file():
        raise SetupError(f"{key_path(bids_dir)} is not there. Leave out --bids-dir, or correct it.")
    runs = _runs(output_dir, subjects)
    inventory = take_inventory(source, processes)
    unread = list(stray_lines(stray for stray in inventory.strays if stray.is_loss))
    sorted_scans = sort_scans(inventory.slices, trust_labels=False)
    scans = [scan for scan in sorted_scans if scan.kind == "gre" and not scan.left_because]
    if not scans:
        raise SetupError(
            f"{source} holds no whole gradient-echo scan with phase. Give the DICOM files that "
            f"the maps were made from. {' '.join(unread)}".rstrip()
        )
    done = Export()
    for run in runs:
        name, maps = run.record.name, read_maps(run)
        try:
            if maps:
                with tolerating_bad_values():
                    origin = find_origin(run, maps[0], scans, bids_dir)
                    for one in maps:
                        _write(one, origin, destination, done)
            elif not run.faults:
                done.warnings.append(f"{name} has no finished map to export.")
        except InputError as error:
            is_expected = isinstance(error, NotThereError) and not (subjects or unread)
            (done.warnings if is_expected else done.failures).append(
                f"{name} was not exported: {str(error).rstrip('.')}."
            )
        done.failures += dict.fromkeys(run.faults)
    done.warnings += unread
    return done


def _refuse_datasets(destination: Path) -> None:
    """The files name the patient, and a BIDS dataset is made to be shared."""
    place = destination.resolve()
    for folder in (place, *place.parents):
        if folder.name == "sourcedata":
            return
        if (folder / "dataset_description.json").exists():
            raise SetupError(
                f"{destination} lies in the dataset {folder}, and the exported files hold the "
                "patient's name. Choose a folder outside it, or in its sourcedata/."
            )


def _runs(output_dir: Path, subjects: Sequence[str]) -> list[Run]:
    paths = record_paths(output_dir)
    if not paths:
        raise SetupError(
            f"{output_dir} holds no record of a qsmprep run in logs/. Give the output folder of "
            "the participant level."
        )
    known = {path.parent.name.removeprefix("sub-") for path in paths}
    for subject in subjects:
        if subject not in known:
            raise SetupError(f"{output_dir} has no subject '{subject}'. {suggest(subject, known)}")
    wanted = {f"sub-{subject}" for subject in subjects or known}
    return [Run.load(output_dir, path) for path in paths if path.parent.name in wanted]


def _folder_for(uid: str, files: dict[str, bytes], usual: Path) -> Path:
    """The folder that holds this series and no other, or else the first that holds none."""

    def is_own(path: Path) -> bool:
        data = path.read_bytes()
        return uid.encode() in data or (path.name in files and files[path.name].startswith(data))

    for folder in (usual, *sorted(usual.parent.glob(f"{escape(usual.name)}_*"))):
        if (held := list(folder.glob("*.dcm"))) and all(map(is_own, held)):
            return folder
    folders = chain([usual], (usual.with_name(f"{usual.name}_{number}") for number in count(2)))
    return next(folder for folder in folders if not any(folder.glob("*.dcm")))


def _write(one: Map, origin: SortedScan, destination: Path, done: Export) -> None:
    stack = next((s for s in origin.stacks if s.header.part == "mag"), origin.lead)
    values = on_grid_of(stack, one.image.get_fdata(dtype=np.float32), one.image.affine)
    if values is None:
        raise InputError(f"{one.path} is not on the grid of its scan")
    coded, contrast = Coded.of(values, one.contrast), one.contrast
    usual = destination / Path(one.path).name.removesuffix(".nii.gz")
    uid, contents = derived_files(one, coded, stack.volumes[min(stack.volumes)])
    files = {f"{number:04}.dcm": data for number, data in enumerate(contents, 1)}
    with locked(destination):
        folder = _folder_for(uid, files, usual)
        publish({folder / name: data for name, data in files.items()})
    if folder != usual:
        done.warnings.append(
            f"{folder.name} has a number, because {usual} was taken by another series: somebody "
            "else's, or another map of this scan. Nothing was replaced."
        )
    done.written.append(f"{folder}: {series_description(one)}, {len(files)} images")
    if contrast.finest_step and coded.step > contrast.finest_step:
        largest = np.abs(coded.codes).max() * coded.step
        done.warnings.append(
            f"{folder.name} reaches {largest:.0f} {contrast.units}. So that nothing is clipped, it "
            f"is stored in steps of {coded.step:g}: use a viewer that applies the rescale slope."
        )
    if lost := np.count_nonzero(~np.isfinite(values)):
        done.warnings.append(f"{folder.name} has {lost} voxel(s) with no number, stored as 0.")
    if one.do_not_use:
        cause = one.cautions[0]
        done.warnings.append(
            f"{folder.name} is marked DO NOT USE. {cause.heading}. {cause.warning}"
        )
