"""Print the accuracy and speed tables. Run it on an otherwise idle Linux machine."""

import argparse
from itertools import chain
from pathlib import Path

from benchmarks import accuracy, speed

PARTS = ("accuracy", *speed.PARTS)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument(
    "--heads",
    type=Path,
    default=Path(".benchmarks"),
    help="where the simulated heads are, or are to be made (default: %(default)s)",
)
parser.add_argument(
    "--in-vivo",
    type=Path,
    help="the 2016 QSM challenge's phs_tissue, msk, magn and chi_cosmos, each as .nii.gz",
)
parser.add_argument("--against", help="a commit to time in turns with this checkout")
options = parser.parse_args()

for markdown in chain(
    accuracy.tables(options.heads, options.in_vivo) if "accuracy" in options.parts else (),
    speed.tables(options.heads, options.parts, options.against),
):
    print(markdown, end="\n\n", flush=True)
