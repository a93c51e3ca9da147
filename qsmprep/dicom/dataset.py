"""Writing into the BIDS dataset. A file that is there is replaced only if it is cut."""

import os
import shutil
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import isclose, pi
from pathlib import Path
from typing import Any

from qsmprep import __version__
from qsmprep.derivatives.output_dataset import json_bytes
from qsmprep.dicom.conversion import Converted, Volume, batches, convert
from qsmprep.dicom.headers import Study
from qsmprep.dicom.integrity import is_cut
from qsmprep.dicom.key import KEY_FOLDER
from qsmprep.dicom.people import OLDEST_YEARS, age_years
from qsmprep.dicom.privacy import clear_texts, without_identity
from qsmprep.errors import InputError
from qsmprep.files.atomic import publish
from qsmprep.files.filenames import beside
from qsmprep.files.images import gzipped
from qsmprep.files.locks import locked
from qsmprep.files.tables import tsv_bytes
from qsmprep.files.text import read_table, read_text

_STAGING = ".qsmprep-dicom-staging"
_COILS_PATTERN = "*_coil-*"  # BIDS has no name for uncombined coils
_README = """\
Gradient-echo and anatomical MRI, converted from DICOM by qsmprep-dicom and dcm2niix.

sourcedata/ holds the key from subject numbers to names. Leave it out of any copy that is shared.
The images are not defaced.
"""


@contextmanager
def opened_for_import(bids_dir: Path) -> Iterator[None]:
    """Hold the dataset against other imports, and clear what an interrupted one left."""
    bids_dir.mkdir(parents=True, exist_ok=True)
    (bids_dir / KEY_FOLDER).mkdir(0o770, parents=True, exist_ok=True)
    with locked(bids_dir / KEY_FOLDER):
        try:
            yield
        finally:
            shutil.rmtree(bids_dir / _STAGING, ignore_errors=True)


def stage(paths: Mapping[Volume, str], bids_dir: Path, threads: int) -> dict[str, Any]:
    """Convert a scan into a hidden folder of the dataset, and return one of its sidecars."""
    staging = bids_dir / _STAGING
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir()

    def write(batch: list[Volume]) -> dict[str, Any]:
        for volume, converted in zip(batch, convert(batch), strict=True):
            image, sidecar = staging / Path(paths[volume]).name, _sidecar(converted, volume)
            clear_texts(converted.header)
            try:
                image.write_bytes(gzipped(converted.to_bytes()))
                beside(image, ".json").write_bytes(json_bytes(sidecar))
            except OSError as error:
                raise InputError(
                    f"{bids_dir / paths[volume]} cannot be written ({error.strerror}): make room"
                ) from None
        return sidecar

    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(write, batches(list(paths))))[-1]
    finally:
        pool.shutdown(cancel_futures=True)


def missing_files(images: list[str], bids_dir: Path) -> list[Path]:
    """Those that are absent or cut, each sidecar before its image."""
    files = [
        file for name in images for file in (beside(bids_dir / name, ".json"), bids_dir / name)
    ]
    return [file for file in files if not os.path.lexists(file) or is_cut(file)]


def move_into_place(images: list[str], bids_dir: Path) -> None:
    for file in missing_files(images, bids_dir):
        # Not moved: a subject's folder may be on another disk, where a move can stop halfway.
        publish({file: (staged := bids_dir / _STAGING / file.name).read_bytes()})
        staged.unlink()


def describe_dataset(bids_dir: Path, has_coils: bool) -> None:
    description = {
        "Name": "Imported from DICOM",
        "BIDSVersion": "1.10.0",
        "DatasetType": "raw",
        "GeneratedBy": [{"Name": "qsmprep-dicom", "Version": __version__}],
    }
    if not os.path.lexists(bids_dir / "dataset_description.json"):
        publish({bids_dir / "dataset_description.json": json_bytes(description)})
    if not any(bids_dir.glob("README*")):
        publish({bids_dir / "README": _README.encode()})
    if has_coils:
        path = bids_dir / ".bidsignore"
        lines = read_text(path).splitlines() if path.exists() and path.stat().st_size else []
        if _COILS_PATTERN not in lines:
            publish({path: "\n".join([*lines, _COILS_PATTERN, ""]).encode()})


def list_participants(bids_dir: Path, first_studies: Mapping[str, Study]) -> None:
    """Add a row for each subject who has none. Rows and columns that are there stay."""
    path = bids_dir / "participants.tsv"
    rows: list[Mapping[str, Any]] = [*read_table(path)] if path.exists() else []
    columns = list(dict.fromkeys(["participant_id", *(rows[0] if rows else ("age", "sex"))]))
    listed = {row.get("participant_id") for row in rows}
    if None in listed:
        raise InputError(f"{path} has no column participant_id. Add it, and import again.")
    added = []
    for name in sorted({p.name for p in bids_dir.glob("sub-*") if p.is_dir()} - listed):
        row: dict[str, Any] = {"participant_id": name}
        if study := first_studies.get(name.removeprefix("sub-")):
            years = age_years(study)
            row["age"] = years and min(years, OLDEST_YEARS)
            row["sex"] = study.sex if study.sex in ("M", "F", "O") else None
        added.append(row)
    if added:
        publish({path: tsv_bytes(columns, rows + added)})


def _sidecar(converted: Converted, volume: Volume) -> dict[str, Any]:
    header = volume[0].header
    sidecar = without_identity(converted.sidecar, header.study)
    if header.echo_ms:
        sidecar["EchoTime"] = round(volume[1].echo_ms / 1000, 6)  # as the echoes were ordered
    if header.part == "phase":
        # Philips's scaling leads to radians; the others store counts or milliradians.
        in_radians = isclose(float(converted.header["scl_inter"]), -pi, rel_tol=1e-3)
        sidecar["Units"] = "rad" if in_radians else "arbitrary"
    return sidecar
