"""Which DICOM scan an acquisition's maps were made from.

A map filed under the wrong patient is the worst that an export can do, and many people are scanned
on the same grid. So the grid never suffices: the import's key decides, or else the voxels do.
"""

from collections.abc import Sequence
from gzip import decompress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from qsmprep.derivatives.runs import Run
from qsmprep.dicom.conversion import batches, convert
from qsmprep.dicom.grids import on_grid_of
from qsmprep.dicom.key import Key, ScanEntry, StudyEntry
from qsmprep.dicom.maps import Map
from qsmprep.dicom.people import is_same_study
from qsmprep.dicom.sorting import SortedScan
from qsmprep.errors import InputError
from qsmprep.files.digests import file_digest
from qsmprep.files.filenames import beside
from qsmprep.files.text import read_json

# Rounding leaves 1e-7. The noise between two scans of one person is a percent or more.
_SAME_VOXELS = 1e-4


class NotThereError(InputError):
    """The DICOM folder may well hold only some of the dataset's scans."""


def find_origin(
    run: Run, example: Map, scans: Sequence[SortedScan], bids_dir: Path | None
) -> SortedScan:
    sidecar = read_json(beside(run.output_dir / example.path, ".json"))
    blank = np.broadcast_to(0, example.image.shape)
    on_grid = [s for s in scans if on_grid_of(s.lead, blank, example.image.affine) is not None]
    if entries := _look_up(sidecar, bids_dir or _linked_dataset(run.output_dir)):
        study, entry = entries
        for scan in on_grid:
            if is_same_study(scan.header.study, study.study) and entry.is_of(scan):
                return scan
        raise NotThereError(
            f"its source, series {entry.series_number} of {study.study_date or 'no date'} by the "
            "key, is not whole in the DICOM folder"
        )
    times_ms = [1000 * time for time in np.atleast_1d(sidecar.get("EchoTime", []))]
    same = [scan for scan in on_grid if _gives_the_magnitude(scan, run, times_ms)]
    if not same:
        raise NotThereError("no scan in the DICOM folder has its grid and its voxels")
    if len({scan.header.study for scan in same}) > 1:
        raise InputError(
            "several studies in the DICOM folder hold its voxels. Give a folder with one of them, "
            "or the imported dataset with --bids-dir"
        )
    return same[0]


def _linked_dataset(output_dir: Path) -> Path | None:
    try:
        description = read_json(output_dir / "dataset_description.json")
        return output_dir / description["DatasetLinks"]["raw"]
    except (InputError, KeyError, TypeError):
        return None


def _look_up(sidecar: dict[str, Any], bids_dir: Path | None) -> tuple[StudyEntry, ScanEntry] | None:
    """The key counts only if its dataset still holds the very file that the map came from."""
    if bids_dir is None:
        return None
    digests = {
        unquote(uri.removeprefix("bids:raw:")): digest
        for uri, digest in sidecar.get("SourcesSHA256", {}).items()
    }
    for study in Key.read(bids_dir).entries:
        for entry in study.scans:
            used = [image for image in entry.images if image in digests and "_part-" in image]
            if used and (path := bids_dir / used[-1]).is_file():
                return (study, entry) if file_digest(path) == digests[used[-1]] else None
    return None


def _gives_the_magnitude(scan: SortedScan, run: Run, times_ms: list[float]) -> bool:
    """Whether the root sum of squares of the scan's echoes is the one that qsmprep wrote."""
    data = next(map(run.read, run.outputs("_magnitude.nii.gz")), None)
    if data is None:
        raise InputError("neither the key nor its _magnitude.nii.gz is there to tell its source")
    image = nib.Nifti1Image.from_bytes(decompress(data))
    written = on_grid_of(scan.lead, image.get_fdata(dtype=np.float32), image.affine)
    if written is None or not written.any():
        return False
    bright = written >= written.mean()
    for parts in (("real", "imag"), ("mag",)):
        if (own := _root_sum_of_squares(scan, parts, times_ms)) is not None:
            ratios = own[bright] / written[bright]
            # Another converter may scale differently, and qsmprep blanks a few voxels.
            scale = np.median(ratios)
            if scale > 0 and np.quantile(np.abs(ratios / scale - 1), 0.75) < _SAME_VOXELS:
                return True
    return False


def _root_sum_of_squares(
    scan: SortedScan, parts: tuple[str, ...], times_ms: list[float]
) -> NDArray[np.float64] | None:
    volumes = [
        (stack, slot)
        for stack in scan.stacks
        for slot in stack.volumes
        if stack.header.part in parts and any(abs(slot.echo_ms - t) < 0.05 for t in times_ms)
    ]
    total: Any = 0
    for batch in batches(volumes):
        for converted in convert(batch):
            image = nib.Nifti1Image.from_bytes(converted.to_bytes())
            total += on_grid_of(scan.lead, image.get_fdata() ** 2, image.affine)
    return np.sqrt(total) if volumes else None
