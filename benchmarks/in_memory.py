"""The default method and its verdict on arrays, for benchmarks that make hundreds of runs.

It leaves out the workflow, the files and the pictures, which on a small head cost more than the
map. A test holds it to the command's own map and warnings.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from qsmprep.bids.discovery import find_acquisitions
from qsmprep.core.checks.sign import decide_sign
from qsmprep.core.contrasts.magnitude import root_sum_of_squares
from qsmprep.core.contrasts.relaxometry import fit_r2star
from qsmprep.core.findings import Finding
from qsmprep.core.reference import subtract_reference
from qsmprep.core.types import Echoes, Grid, Mask
from qsmprep.derivatives.record import MapRecord
from qsmprep.inspection.assessment import assess
from qsmprep.inspection.maps import Maps, MethodMaps
from qsmprep.methods.products import CHI, R2STAR
from qsmprep.methods.results import MapRecipe
from qsmprep.methods.steps import run_step
from qsmprep.methods.table import METHODS
from qsmprep.scans.masks import find_mask
from qsmprep.scans.reading import read_scan
from qsmprep.scans.scan import InputOptions


@dataclass(frozen=True)
class Case:
    """One run, before it is made. Arrays are in the core's order."""

    echoes: Echoes
    grid: Grid
    mask: Mask
    findings: tuple[Finding, ...] = ()  # about the scan and its mask
    sign: str = "auto"  # as --phase-sign
    inversion: tuple[str, dict[str, float]] | None = None  # in place of the default one
    gain: float = 1.0  # on the finished map
    affine: np.ndarray | None = None

    @classmethod
    def read(cls, dataset: Path, **options: bool) -> Self:
        """The dataset's first acquisition; the options are the ``[input]`` keys."""
        scan = find_acquisitions(dataset).acquisitions[0].scan
        reading = read_scan(scan, InputOptions(**options))
        mask, _, findings = find_mask(
            reading.echoes, reading.geometry, "brain", {}, None, reading.findings
        )
        findings, geometry = (*reading.findings, *findings), reading.geometry
        return cls(reading.echoes, geometry.grid, mask, findings, affine=geometry.core_affine)

    def process(self) -> Maps:
        mask, grid = self.mask, self.grid
        sign, about_sign = decide_sign(self.echoes, mask, grid, "Siemens", self.sign)
        echoes = replace(self.echoes, phase=sign * self.echoes.phase)
        r2star = fit_r2star(echoes, mask).values if len(echoes.times_s) > 1 else None
        data = {
            "echoes": echoes,
            "grid": grid,
            "mask": mask,
            "r2star": r2star,
            "affine": self.affine,
        }
        data["magnitude"] = root_sum_of_squares(echoes.magnitude)
        steps = [(name, {}) for name in METHODS["default"].steps]
        estimates, findings = [], [*self.findings, about_sign]
        for name, parameters in (*steps[:2], self.inversion or steps[2]):
            estimates.append(last := run_step(name, data, parameters))
            findings += last.findings
            data |= {"field": last.values, "mask": last.mask}
            if last.weights is not None:
                data["weights"] = last.weights
        total, local, chi = estimates
        values = subtract_reference(chi.values, chi.mask, mask)[0] * np.float32(self.gain)
        fields = (total.values, total.weights, local.values)
        result = MethodMaps("default", values, chi.mask, *fields)
        return Maps(
            echoes, grid, mask, (result,), phase_sign=sign, findings=(*findings,), r2star=r2star
        )


def warnings_of(maps: Maps) -> list[Finding]:
    """What the report's first lines would say, the gravest first."""
    record = MapRecord(MapRecipe("default"), "", findings=maps.findings)
    made = [replace(CHI, made_from=("total_field", "local_field")), R2STAR]
    return record.checked(assess(maps)).spread_over(made).warnings
