"""Time the import of many DICOM files against dcm2niix on the same files."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from io import BytesIO
from itertools import count
from pathlib import Path
from statistics import median

import dcm2niix
import numpy as np
import pydicom

from benchmarks.dicom_scanner import Exam
from benchmarks.tables import table
from qsmprep.dicom.inventory import take_inventory

# Named by patient, since dcm2niix gives up after 26 images of one name.
_DCM2NIIX = (dcm2niix.bin, "-g", "i", "-f", "%i_%s")
_SEED_SHAPE = (128, 128, 40)
_SEED_TIMES_MS = (5.0, 11.0, 17.0, 23.0, 29.0)


def simulate_seed(folder: Path) -> None:
    """One scan from each vendor."""
    rng = np.random.default_rng(0)
    size = (len(_SEED_TIMES_MS), *_SEED_SHAPE)
    signal = rng.uniform(300, 2000, size) * np.exp(1j * rng.uniform(-3, 3, size))
    for vendor in ("siemens", "philips", "ge"):
        Exam(folder, vendor, patient_id=vendor, name=vendor).gradient_echo(
            4, signal, _SEED_TIMES_MS
        )


def multiply(seed: Path, folder: Path, files: int) -> None:
    """Copy whole studies as other people's, with the files shuffled over nested folders."""
    templates = []
    slices = take_inventory(seed, 1).slices
    for location in dict.fromkeys(one.location for one in slices if not one.header.is_enhanced):
        with location.open() as file:
            dataset = pydicom.dcmread(BytesIO(file.read()))
        # Marks of a fixed length, which each copy replaces in the encoded file.
        dataset.PatientID = dataset.PatientName = f"{dataset.PatientID}-9876543210"
        for keyword in ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"):
            own = pydicom.uid.generate_uid(entropy_srcs=[dataset.get(keyword)])[:50]
            setattr(dataset, keyword, f"{own}.9876543210")
        dataset.save_as(buffer := BytesIO())
        templates.append(buffer.getvalue())
    rng, written = np.random.default_rng(0), 0
    for copy in count(1_000_000_000):
        for template in templates:
            path = folder / f"{rng.integers(40)}/{rng.integers(2**62):x}"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(template.replace(b"9876543210", b"%d" % copy))
        if (written := written + len(templates)) >= files:
            break


def nest(dicom: Path, download: Path) -> None:
    """A zip that holds a zip of each folder."""
    with zipfile.ZipFile(download, "w") as outer:
        for folder in sorted(dicom.iterdir()):
            with zipfile.ZipFile(buffer := BytesIO(), "w", zipfile.ZIP_DEFLATED) as inner:
                for path in folder.iterdir():
                    inner.write(path, path.name, compresslevel=1)
            outer.writestr(f"{folder.name}.zip", buffer.getvalue())


def measure(command: list[str], folder: Path) -> tuple[float, float]:
    """Wall and CPU seconds. ``OUT`` stands for an empty folder."""
    with tempfile.TemporaryDirectory(dir=folder) as out:
        before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        words = [out if word == "OUT" else word for word in command]
        done = subprocess.run(words, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise SystemExit(f"{' '.join(words)}\n{done.stdout[-1000:]}{done.stderr[-1000:]}")
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.perf_counter() - start, sum(after[:2]) - sum(before[:2])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dicom_sorting", description=__doc__)
    parser.add_argument("--files", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--like", type=Path, help="copy these classic DICOM files, in place of simulated ones"
    )
    parser.add_argument("--keep", type=Path, help="write the files here, unless it exists already")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        dicom = options.keep or folder / "dicom"
        if not dicom.exists():
            if not options.like:
                simulate_seed(folder / "seed")
            multiply(options.like or folder / "seed", dicom, options.files)
        files = sum(path.is_file() for path in dicom.rglob("*"))
        ours = [sys.executable, "-m", "qsmprep.cli.dicom", "import"]
        nest(dicom, download := folder / "download.zip")
        commands = {
            "dcm2niix, uncompressed": [*_DCM2NIIX, "-o", "OUT", str(dicom)],
            "Sorting (`--dry-run`)": [*ours, str(dicom), "OUT", "--dry-run"],
            "dcm2niix, compressed": [*_DCM2NIIX, "-z", "y", "-o", "OUT", str(dicom)],
            "The whole import, compressed": [*ours, str(dicom), "OUT"],
            "The same, from a zip of 40 zips": [*ours, str(download), "OUT"],
        }
        rounds = [[measure(c, folder) for c in commands.values()] for _ in range(options.repeats)]
    times = [[median(each) for each in zip(*own, strict=True)] for own in zip(*rounds, strict=True)]
    rows = [
        (
            title,
            f"{wall:.1f}",
            f"{wall / times[0][0]:.2f}",
            f"{cpu:.1f}",
            f"{cpu / times[0][1]:.2f}",
        )
        for title, (wall, cpu) in zip(commands, times, strict=True)
    ]
    print(f"{files} files, {os.cpu_count()} cores, median of {options.repeats}\n")
    print(table("Command | Wall (s) | Ratio | CPU (s) | Ratio", rows))


if __name__ == "__main__":
    main()
