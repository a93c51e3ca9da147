"""Draw the manual's gallery of bad maps, and print the warnings that each gets.

    python -m benchmarks.gallery HEADS_DIR [--pictures docs/img] [NAME ...]

Each map is the default method's, from one simulated 2 mm head with one fault added.
"""

import argparse
import copy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks import hard_cases, quality, random_faults
from benchmarks.hard_cases import Head
from benchmarks.head_phantom import LABEL
from benchmarks.heads import head as simulated_head
from benchmarks.in_memory import Case, warnings_of

_WINDOW_PPM = (-0.1, 0.2)  # the report's


class Entry(NamedTuple):
    scan: Callable[[Head], object] = lambda head: None
    run: Callable[[Case], Case] = lambda case: case
    options: tuple[tuple[str, bool], ...] = ()


ENTRIES = {
    "good": Entry(),
    "ghosts": Entry(partial(hard_cases.ghosts, radians=0.9, axis=2)),
    "echo-moved": Entry(run=quality.moved_echo),
    "metal": Entry(partial(hard_cases.metal_clip, centre=(25, -2, 4))),
    "noise": Entry(run=quality.heavy_noise),
    "slices": Entry(
        partial(hard_cases.slice_offsets, hertz=3), options=(("correct_slice_offsets", False),)
    ),
    "interpolated": Entry(
        random_faults.interpolated_phase, options=(("allow_interpolated_phase", True),)
    ),
    "filtered": Entry(random_faults.filtered_phase, options=(("allow_filtered_phase", True),)),
    "sign": Entry(run=quality.wrong_sign),
    "b0": Entry(run=quality.turned_b0(35)),
    "mask": Entry(run=quality.threshold_mask),
    "streaks": Entry(run=quality.streaky_inversion),
}


def three_planes(chi: np.ndarray, voxel: np.ndarray) -> Image.Image:
    """Axial, coronal and sagittal slices of a map in the core's order; no value is black."""
    planes = [np.take(chi, index, axis)[::-1] for axis, index in enumerate(voxel)]
    rows = max(map(len, planes))
    row = np.hstack([np.pad(p, (((rows - len(p)) // 2,) * 2, (0, 0))) for p in planes])
    grey = np.interp(row, _WINDOW_PPM, (0, 255)) * (row != 0)
    return Image.fromarray(grey.astype(np.uint8))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("heads_dir", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(ENTRIES))
    parser.add_argument("--pictures", type=Path, default=Path("docs/img"))
    args = parser.parse_args()
    sound = Head(simulated_head(args.heads_dir, "small"))
    right = sound.offsets_mm(0)[..., 0] > 0
    pallidum = np.rint(ndimage.center_of_mass(right & (sound.labels == LABEL["pallidum"])))
    for name in args.names or ENTRIES:
        entry, head = ENTRIES[name], copy.deepcopy(sound)
        entry.scan(head)
        with TemporaryDirectory() as folder:
            head.write(Path(folder))
            maps = entry.run(Case.read(Path(folder), **dict(entry.options))).process()
        picture = three_planes(maps.results[0].chi, pallidum[::-1].astype(int))
        picture.save(args.pictures / f"gallery-{name}.png", optimize=True)
        print(name)
        for finding in warnings_of(maps):
            print(f"  {finding.level}: {finding.heading}", flush=True)


if __name__ == "__main__":
    main()
