"""The default inversion's scores with each of its constants halved and doubled.

    python -m benchmarks.constants --heads DIR --in-vivo CHALLENGE_2016

Only the inversion is run again. The last rows leave out the edges from R2*, and run the solver
far past its test of convergence.
"""

import argparse
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import nibabel as nib
import numpy as np

from benchmarks import study
from benchmarks.heads import head
from benchmarks.score import score, score_in_vivo
from benchmarks.study_tables import largest_shifts, made
from benchmarks.tables import table
from qsmprep.bids.discovery import find_acquisitions
from qsmprep.core.contrasts.relaxometry import fit_r2star
from qsmprep.core.inversion import weak_harmonic
from qsmprep.core.inversion.constants import CONSTANTS, Constants
from qsmprep.core.types import Mask, Volume
from qsmprep.files.geometry import Geometry
from qsmprep.methods.steps import run_step
from qsmprep.scans.masks import find_mask
from qsmprep.scans.reading import read_scan
from qsmprep.scans.scan import InputOptions

WAYS = (*study.PAIR, "noisy", "oneecho")
_HEADER = (
    "Change | Study, XSIM | Share: striatum, cortex | Recovered: cortex, lesions | "
    "Shift, ppb: noisy, one echo | In vivo: XSIM, white | `3t` head, XSIM / NRMSE %"
)


class Problem(NamedTuple):
    """What the inversion is given."""

    geometry: Geometry
    field: Volume
    mask: Mask
    weights: Volume
    r2star: Volume | None = None

    def solved(self, constants: Constants, parameters: dict[str, Any]) -> np.ndarray:
        data = self.field, self.mask, self.geometry.grid, self.weights
        with patch.object(weak_harmonic, "CONSTANTS", constants):
            chi = weak_harmonic.weak_harmonic(*data, r2star=self.r2star, **parameters)
        return self.geometry.to_stored(chi.values)


def problems_in(dataset: Path, subjects: tuple[str, ...]) -> dict[str, Problem]:
    problems = {}
    for acquisition in find_acquisitions(dataset, subjects=subjects).acquisitions:
        reading = read_scan(acquisition.scan, InputOptions())
        echoes, geometry = reading.echoes, reading.geometry
        mask = find_mask(echoes, geometry, "brain", {}, None)[0]
        r2star = fit_r2star(echoes, mask).values if len(echoes.times_s) > 1 else None
        total = run_step("best-path", {"echoes": echoes, "grid": geometry.grid, "mask": mask}, {})
        data = {"field": total.values, "mask": total.mask, "weights": total.weights}
        local = run_step("vsharp", data | {"grid": geometry.grid}, {})
        problem = Problem(geometry, local.values, local.mask, total.weights, r2star)
        problems[acquisition.entities["sub"]] = problem
    return problems


def problem_in_vivo(folder: Path) -> Problem:
    images = [nib.load(folder / f"{name}.nii.gz") for name in ("phs_tissue", "msk", "magn")]
    geometry = Geometry(images[0].shape, images[0].affine)
    field, mask, magnitude = (geometry.to_core(i.get_fdata(dtype=np.float32)) for i in images)
    return Problem(geometry, field, mask > 0, magnitude)


def variants() -> Iterator[tuple[str, Constants, dict[str, Any]]]:
    yield "None", CONSTANTS, {}
    for name, value in asdict(CONSTANTS).items():
        for changed in (value / 2, value * 2):
            yield f"`{name}` {changed:g}", replace(CONSTANTS, **{name: changed}), {}
    yield "No edges from R2\\*", CONSTANTS, {"r2star_edges": False}
    yield "40 iterations", CONSTANTS, {"iterations": 40, "tolerance_ppm": 0}


def rows(heads: Path, source: Path) -> Iterator[tuple[str, ...]]:
    dataset, simulated = made(heads, source), head(heads, "3t")
    ways, in_vivo = problems_in(dataset, WAYS), problem_in_vivo(source)
    (flat,) = problems_in(simulated, ("01",)).values()
    for title, *variant in variants():
        found = study.score_study(dataset, {way: ways[way].solved(*variant) for way in WAYS})
        real = score_in_vivo(source, in_vivo.solved(*variant))
        phantom = score(simulated, flat.solved(*variant))
        yield (
            title,
            f"{found['xsim']:.3f}",
            "{striatum:.2f}, {cortex:.2f}".format_map(found["share"]),
            "{cortex:.2f}, {lesions:.2f}".format_map(found["recovered"]),
            ", ".join(largest_shifts(found).values()),
            "{xsim:.3f}, {white:.2f}".format_map(real),
            "{xsim:.3f} / {nrmse:.1f}".format_map(phantom),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--heads", type=Path, default=Path(".benchmarks"), help="for the datasets")
    parser.add_argument("--in-vivo", type=Path, required=True, help=study.IN_VIVO_HELP)
    options = parser.parse_args()
    print(table(_HEADER, rows(options.heads, options.in_vivo)))


if __name__ == "__main__":
    main()
