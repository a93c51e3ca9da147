"""Volumes as NIfTI images, by dcm2niix.

dcm2niix sees one volume at a time, as numbered files in a folder of ours. So it has nothing to
guess, and no name from the scanner reaches its command line.
"""

import json
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from io import BytesIO
from math import prod
from pathlib import Path
from typing import Any

import dcm2niix
import nibabel as nib
import numpy as np
from pydicom import Dataset, dcmread
from pydicom.encaps import encapsulate, generate_frames
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRLittleEndian

from qsmprep.dicom.completeness import COPY_AGAIN, PART_NAMES
from qsmprep.dicom.grids import on_grid_of
from qsmprep.dicom.integrity import full_length
from qsmprep.dicom.locations import Location, no_room, why_unreadable
from qsmprep.dicom.stacks import Slot, Stack
from qsmprep.errors import InputError
from qsmprep.lists import grouped

_OPTIONS = (
    *("-g", "i"),  # not the user's defaults file
    *("-p", "y"),  # Philips's true values, and not those for display
    *("-m", "y"),  # slices stay together even if their coil elements differ
    *("-b", "y", "-ba", "y", "-z", "n", "-f", "image", "-o", "."),
)
_SIDECAR_BYTES = 1 << 16  # generous, with the file system's rounding

Volume = tuple[Stack, Slot]


@dataclass(frozen=True)
class Converted:
    header: nib.Nifti1Header
    voxels: bytes
    sidecar: dict[str, Any]

    def to_bytes(self) -> bytes:
        return self.header.binaryblock.ljust(int(self.header["vox_offset"]), b"\0") + self.voxels


def batches(volumes: Sequence[Volume]) -> list[list[Volume]]:
    """Volumes that share their files, as in an enhanced series, are read together."""
    return list(grouped(volumes, lambda volume: frozenset(_frames(volume))).values())


def convert(batch: Sequence[Volume]) -> Iterator[Converted]:
    cutters: dict[Location, Callable[[list[int], Path], None]] = {}
    for stack, slot in batch:
        deflated = {one.location for one in stack.volumes[slot] if one.header.is_deflated}
        with tempfile.TemporaryDirectory(prefix="qsmprep-dicom-") as name:
            inputs = Path(name) / "in"
            inputs.mkdir()
            for number, (location, frames) in enumerate(_frames((stack, slot)).items()):
                target = inputs / f"{number:06}.dcm"
                try:
                    if frames:
                        if location not in cutters:
                            cutters[location] = _frame_cutter(location, location in deflated)
                        cutters[location](frames, target)
                    elif location in deflated:
                        _inflated(location).save_as(target)
                    else:
                        location.stage(target)
                except Exception as error:  # zipfile and pydicom raise all kinds on damaged files
                    raise InputError(f"{location}: {why_unreadable(error)}") from None
            yield _run_dcm2niix(inputs, (stack, slot))


def _frames(volume: Volume) -> dict[Location, list[int]]:
    """By file, with none for a classic one."""
    stack, slot = volume
    by_file = grouped(stack.volumes[slot], lambda one: one.location)
    return {file: sorted(s.frame for s in slices if s.frame) for file, slices in by_file.items()}


def _inflated(location: Location) -> Dataset:
    """dcm2niix reads compressed pixels, but no file that is deflated as a whole."""
    with location.open() as file:
        dataset = dcmread(BytesIO(file.read()), force=True)
    if dataset.file_meta.get("TransferSyntaxUID") == DeflatedExplicitVRLittleEndian:
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    return dataset


def _frame_cutter(location: Location, is_deflated: bool) -> Callable[[list[int], Path], None]:
    """A function that writes an enhanced file with only some of its frames, still encoded."""
    dataset = _inflated(location)
    groups, data = list(dataset.PerFrameFunctionalGroupsSequence), dataset.PixelData
    is_compressed = dataset["PixelData"].is_undefined_length
    if is_compressed:
        pixels = list(generate_frames(data, number_of_frames=len(groups)))
    else:
        size = dataset.Rows * dataset.Columns * dataset.BitsAllocated // 8
        pixels = [data[start : start + size] for start in range(0, size * len(groups), size)]
    if len(pixels) != len(groups) or not (is_compressed or len(pixels[-1]) == size):
        raise ValueError("it has too few pixels")

    def cut(frames: list[int], target: Path) -> None:
        if len(frames) == len(groups) and not is_deflated:
            return location.stage(target)
        own = [pixels[frame - 1] for frame in frames]
        dataset.PixelData = encapsulate(own) if is_compressed else b"".join(own)
        dataset.PerFrameFunctionalGroupsSequence = [groups[frame - 1] for frame in frames]
        dataset.NumberOfFrames = len(frames)
        dataset.save_as(target)

    return cut


def _run_dcm2niix(inputs: Path, volume: Volume) -> Converted:
    """Its image counts only if it succeeds, and every voxel lies where the DICOM headers say."""
    stack, slot = volume
    done = subprocess.run(
        [dcm2niix.bin, *_OPTIONS, inputs.name],
        cwd=inputs.parent,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    made = list(inputs.parent.glob("*.nii"))
    if not done.returncode and len(made) == 1 and (converted := _read_whole(made[0], stack)):
        return converted
    said = (done.stdout + done.stderr).decode(errors="replace").splitlines()
    ending = signal.strsignal(-done.returncode) if done.returncode < 0 else None
    complaints = (line for line in said if line.startswith("Error"))
    cause = ending or next(complaints, f"exit status {done.returncode}")
    # It may remove a file that it could not finish, so the disk need not be full any more.
    needed_bytes = 4 * prod(stack.header.matrix) * len(stack.positions_mm) + _SIDECAR_BYTES
    if done.returncode == -signal.SIGXFSZ or shutil.disk_usage(inputs).free < needed_bytes:
        cause = no_room(cause)
    else:
        cause += "; run the command again" if ending else f"; {COPY_AGAIN}"
    raise InputError(
        f"dcm2niix did not give all of the {PART_NAMES[stack.header.part]} at {slot.echo_ms:g} "
        f"ms: {cause}"
    )


def _read_whole(image: Path, stack: Stack) -> Converted | None:
    try:
        data = image.read_bytes()
        sidecar = json.loads(image.with_suffix(".json").read_text(errors="replace"), strict=False)
    except (FileNotFoundError, ValueError):
        return None
    if len(data) != full_length(data):
        return None
    header = nib.Nifti1Header.from_fileobj(BytesIO(data))
    blank = np.broadcast_to(0, header.get_data_shape())
    if on_grid_of(stack, blank, header.get_best_affine()) is None:
        return None
    return Converted(header, data[int(header["vox_offset"]) :], sidecar)
