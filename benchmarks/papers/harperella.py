"""Li et al.: regional χ from HARPERELLA against V-SHARP and PDF, and the choice of radius.

Three simulated heads at 1 mm stand for the paper's ten volunteers, with its one echo at 23 ms.
The regions are the seven deep nuclei and the white matter. The heads have no coil phase, which
none of the three methods removes as published, so ``coil_degree`` is 0.
"""

import numpy as np
from scipy.stats import linregress

from benchmarks.head_phantom import LABEL
from benchmarks.papers.brain import COARSE, FINE, Head, make_head, radians, scan
from benchmarks.papers.claims import Claim, Panel, Reproduction
from qsmprep.core.background.harperella import harperella
from qsmprep.core.background.pdf import pdf
from qsmprep.core.background.vsharp import vsharp
from qsmprep.core.inversion.ilsqr import ilsqr
from qsmprep.core.inversion.tkd import tkd
from qsmprep.core.phase.echo_fit import fit_field
from qsmprep.core.types import Echoes, Estimate

REGIONS = range(LABEL["white"], LABEL["dentate"] + 1)
PAPER = {"V-SHARP": (0.95, 0.98), "PDF": (0.97, 0.95)}


def reproduce(quick: bool = False) -> Reproduction:
    # Voxels of 2 mm need half the echo time for the same steps in phase.
    time_s, invert = (0.0115, tkd) if quick else (0.023, ilsqr)
    means: dict[str, list[float]] = {"HARPERELLA": [], "V-SHARP": [], "PDF": []}
    for seed in (1,) if quick else (3, 2, 1):
        head = make_head(*COARSE) if quick else make_head(*FINE, seed)
        brain, grid, echoes = head.brain, head.grid, _scan(head, time_s)
        total = fit_field(echoes, brain, grid)
        fields = {
            "HARPERELLA": harperella(echoes, brain, grid, coil_degree=0),
            "V-SHARP": vsharp(total.values, brain, grid),
            "PDF": pdf(total.values, brain, grid, total.weights),
        }
        shared = np.logical_and.reduce([local.mask for local in fields.values()])
        maps = {name: invert(local.values, shared, grid) for name, local in fields.items()}
        for name, chi in maps.items():
            means[name] += _regional_means(chi, head)

    claims = []
    for name, (slope, r_squared) in PAPER.items():
        line = linregress(means[name], means["HARPERELLA"])
        claims.append(
            Claim(
                f"Regional χ against {name}: slope, R²",
                f"{slope}, {r_squared}",
                f"{line.slope:.2f}, {line.rvalue**2:.3f}",
                "slope within 0.1 of 1; R² at least the paper's",
                abs(line.slope - 1) <= 0.1 and line.rvalue**2 >= r_squared,
            )
        )
    usual = _regional_means(maps["HARPERELLA"], head)
    for radius_mm in (6, 16):
        local = harperella(echoes, brain, grid, radius_mm=radius_mm, coil_degree=0)
        other = _regional_means(invert(local.values, shared, grid), head)
        line = linregress(usual, other)
        largest_ppb = 1000 * np.abs(np.subtract(other, usual)).max()
        claims.append(
            Claim(
                f"Regional χ at a radius of {radius_mm} mm against 10 mm: slope, R²",
                "satisfactory",
                f"{line.slope:.2f}, {line.rvalue**2:.3f} (largest change {largest_ppb:.0f} ppb)",
                "slope within 0.1 of 1; R² at least 0.98",
                abs(line.slope - 1) <= 0.1 and line.rvalue**2 >= 0.98,
            )
        )
    cut = head.middle_of("pallidum")[0]
    figure = [
        [Panel(f"Local field, {name}", local.values[cut], 0.04) for name, local in fields.items()],
        [Panel(f"χ, {name}", chi.values[cut], 0.15) for name, chi in maps.items()],
    ]
    return Reproduction(claims, figure)


def _scan(head: Head, time_s: float) -> Echoes:
    phase = radians(head.shimmed(head.field_of(head.chi)), time_s)
    # A voxel loses signal as the phase spreads across it.
    coherence = np.prod([np.sinc(step / (2 * np.pi)) for step in np.gradient(phase)], axis=0)
    signal = head.magnitude(time_s) * np.abs(coherence) * np.exp(1j * phase)
    return scan([signal], (time_s,), snr=40)


def _regional_means(chi: Estimate, head: Head) -> list[float]:
    return [float(chi.values[chi.mask & (head.labels == label)].mean()) for label in REGIONS]
