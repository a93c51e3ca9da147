"""The bias of R2* against the steepness of the field: python -m benchmarks.r2star HEAD...

Each HEAD is a dataset that ``benchmarks.head_phantom`` made. The bias is in 1/s, as the median
and the mean over grey and white matter, by the change of the true total field in ppm a voxel.
The fit is made in the brain mask that the command finds.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.head_phantom import LABEL
from benchmarks.tables import table
from qsmprep.bids.discovery import find_acquisitions
from qsmprep.core.contrasts.relaxometry import fit_r2star
from qsmprep.core.masking.brain import brain_mask
from qsmprep.files.images import load
from qsmprep.scans.reading import read_scan
from qsmprep.scans.scan import InputOptions

STEEPNESS_PPM = ((0, 0.02), (0.08, 0.15), (0.15, 0.3))


def rows(dataset: Path) -> Iterator[list[object]]:
    brain, labels, r2star, field = (
        load(dataset / f"derivatives/truth/{name}.nii.gz")[0]
        for name in ("brain", "labels", "r2star", "totalfield")
    )
    reading = read_scan(find_acquisitions(dataset).acquisitions[0].scan, InputOptions())
    echoes, mask = reading.echoes, brain_mask(reading.echoes, reading.geometry.grid)
    tissue = mask & (brain > 0) & (labels >= LABEL["cortex"]) & (labels < LABEL["vein"])
    steepness = np.linalg.norm(np.gradient(field), axis=0)[tissue]
    for corrected in (False, True):
        fitted = fit_r2star(echoes, mask, correct_dephasing=corrected)
        error = (fitted.values - r2star)[tissue]
        binned = (error[(low <= steepness) & (steepness < high)] for low, high in STEEPNESS_PPM)
        width = fitted.found.get("dephasing_width", "not corrected")
        yield [dataset.name, width, *(f"{np.median(e):.1f} ({e.mean():.1f})" for e in binned)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.r2star", description=__doc__)
    parser.add_argument("heads", nargs="+", type=Path)
    header = " | ".join(["Head", "Width", *(f"{low}–{high}" for low, high in STEEPNESS_PPM)])
    print(table(header, (row for head in parser.parse_args().heads for row in rows(head))))
