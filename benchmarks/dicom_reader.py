"""What our reader of DICOM elements gains over pydicom's own, in one whole import.

Times are CPU seconds on one core. pydicom is asked for the same elements and decodes none of them,
and the fastest of its ways counts. The reader stays if it gains 2% of the whole command.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path
from statistics import median
from typing import IO, Any

from pydicom import Dataset, dcmread
from pydicom.filereader import read_partial

from benchmarks.dicom_sorting import measure, multiply, simulate_seed
from benchmarks.tables import table
from qsmprep.dicom import elements
from qsmprep.dicom.locations import Location, walk


def _to_the_pixels(file: IO[bytes], last_tag: int) -> Dataset:
    return dcmread(file, stop_before_pixels=True, force=True, specific_tags=elements._WANTED)


def _to_the_last_tag(file: IO[bytes], last_tag: int) -> Dataset:
    def is_past(tag: int, *_: Any) -> bool:
        return int.__gt__(tag, last_tag)  # a pydicom tag's own comparison is slow

    return read_partial(file, is_past, force=True, specific_tags=elements._WANTED)


def _with_pydicom(
    read: Callable[..., Dataset], in_memory: bool, last_tags: dict[Location, int], file: Location
) -> object:
    with Path(file.path).open("rb") as stream:
        return dict(
            elements._own(read(BytesIO(stream.read()) if in_memory else stream, last_tags[file]))
        )


def _last_tag(file: Location) -> int:
    """Where our reader stops for this vendor. pydicom is told it for free."""
    vendor = elements.read_elements(file)[0]["Manufacturer"][:2].upper()
    return elements._LAST_BY_VENDOR.get(vendor, elements._LAST_STANDARD)


def _cpu_s(read: Callable[[Location], object], files: list[Location]) -> float:
    start = time.process_time()
    for file in files:
        read(file)
    return time.process_time() - start


def compare(dicom: Path, scratch: Path, repeats: int) -> list[str]:
    files = list(walk(dicom, []))
    last_tags = {file: _last_tag(file) for file in files}
    readers: list[Callable[[Location], object]] = [elements.read_elements]
    for read in (_to_the_pixels, _to_the_last_tag):
        readers += [partial(_with_pydicom, read, memory, last_tags) for memory in (False, True)]
    command = [sys.executable, "-m", "qsmprep.cli.dicom", "import", str(dicom), "OUT", "--nprocs=1"]
    rounds = [
        [measure(command, scratch)[1], *(_cpu_s(read, files) for read in readers)]
        for _ in range(repeats)
    ]
    whole, ours, *theirs = map(median, zip(*rounds, strict=True))
    seconds = whole, ours, min(theirs[:2]), min(theirs[2:])
    gain = 100 * (min(theirs) - ours) / whole
    return [str(len(files)), *(f"{s:.2f}" for s in seconds), f"{gain:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dicom_reader", description=__doc__)
    parser.add_argument("like", type=Path, nargs="*", help="studies to copy: folders or zips")
    parser.add_argument("--files", type=int, default=4000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    rows = []
    for like in [None, *options.like]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            if not like:
                simulate_seed(folder / "seed")
            multiply(like or folder / "seed", folder / "dicom", options.files)
            title = like.name if like else "Simulated"
            rows.append((title, *compare(folder / "dicom", folder, options.repeats)))
    heading = "Study | Files | Import, s | Ours, s | dcmread, s | read_partial, s | Gain, %"
    print(table(heading, rows))


if __name__ == "__main__":
    main()
