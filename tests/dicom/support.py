"""Running qsmprep-dicom in this process, and reading what it wrote."""

import io
import os
import shutil
import tarfile
import zipfile
from contextlib import redirect_stderr, redirect_stdout
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from qsmprep.bids.discovery import find_acquisitions
from qsmprep.cli.dicom import main

SHAPE = (6, 8, 3)  # the time goes by the file
TIMES_MS = (4.0, 9.5, 15.0)


def signal(echoes=3, seed=0, shape=SHAPE):
    """Noise, so that any voxel out of place shows."""
    rng = np.random.default_rng(seed)
    size = (echoes, *shape)
    return rng.uniform(300, 2000, size) * np.exp(1j * rng.uniform(-3.1, 3.1, size))


def command(*arguments, status=0):
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed):
        returned = main([*map(str, arguments), "--nprocs", "1"])
    assert returned == status, printed.getvalue()
    return printed.getvalue()


def zipped(contents):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for number, content in enumerate(contents):
            archive.writestr(f"file{number}", content)
    return buffer.getvalue()


def unpack_old_import(folder):
    """What fixtures/make_dicom_key_1.py made with release 0.2.0."""
    with tarfile.open(Path(__file__).parents[1] / "fixtures/dicom_key_1.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "bids"


def require_tool(name, package):
    if not shutil.which(name):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"apt-get install {package}")


def row(printed, series):
    """The table's lines for a series number."""
    return "\n".join(line for line in printed.splitlines() if line.split()[:1] == [str(series)])


def images(bids):
    return sorted(path.name.removesuffix(".nii.gz") for path in bids.glob("sub-*/*/*/*.nii.gz"))


def snapshot(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def at_positions(path, affine, shape=SHAPE):
    """An image's values at the places where another grid has its voxels."""
    image = nib.load(path)
    grid = np.array(list(product(*map(range, shape))))
    indices = nib.affines.apply_affine(np.linalg.inv(image.affine) @ affine, grid)
    assert np.abs(indices - indices.round()).max() < 0.01
    assert indices.min() > -0.5
    assert sorted(image.shape) == sorted(shape)
    return image.get_fdata()[tuple(indices.round().astype(int).T)].reshape(shape)


def scans(bids):
    """By name, as the participant level finds them."""
    found = find_acquisitions(bids).acquisitions
    assert [acquisition.problem for acquisition in found] == [None] * len(found)
    return {acquisition.name: acquisition.scan for acquisition in found}


def assert_holds(scan, exam, truth, times_ms=TIMES_MS, coil=None):
    """Each file has the right echo time, and the right part of the signal in the right place."""
    files = [file for file in scan.files if file.coil == coil]
    assert len(files) == 2 * len(times_ms)
    per_radian = 4096 / np.pi if exam.vendor == "siemens" else 1000
    for file in files:
        echo = np.round(times_ms, 3).tolist().index(round(1000 * file.echo_times_s[0], 3))
        assert len(times_ms) == 1 or f"_echo-{echo + 1}_" in file.path
        own = truth[echo]
        parts = {"mag": abs(own), "phase": np.angle(own) * per_radian}
        expected = (parts | {"real": own.real, "imag": own.imag})[file.part]
        assert np.abs(at_positions(file.path, exam.affine) - expected).max() < 1.1
