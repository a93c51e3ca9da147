"""Li et al.: HARPERELLA against V-SHARP and PDF, and the choice of radius.

A head at 1 mm stands for each volunteer, with the paper's one echo at 23 ms. All methods get the
same eroded mask and the same inversion. The paper names none, so it is TKD, which is linear and
hides nothing. The radii, which are lengths, are compared at 2 mm with half the echo time, and so
are an exact phase and a coil's.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.stats import linregress

from benchmarks.head_phantom import smooth_noise
from benchmarks.papers.brain import (
    COARSE,
    EROSION_MM,
    FINE,
    FREQUENCY_MHZ,
    QUICK,
    make_head,
    radians,
    spread,
)
from benchmarks.papers.claims import FORMS, Claim, Panel, Trial, parameters_of, passed_on, run
from benchmarks.papers.subjects import Subject, real, simulated
from qsmprep.core.numerics.morphology import erode
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.types import Echoes, Estimate, Mask

TIME_S = 0.023
RADII_MM = (6, 16)
COIL_RAD = 0.9  # as in the simulator's own scans
CORE_MM = 8.0  # below every method's rim

CLAIMS = [
    *(
        Claim(
            f"Regional χ against {name}: slope, R²",
            f"{slope}, {least}",
            "slope within 0.1 of 1, R² at least the paper's",
            (f"slope {name}", f"fit {name}"),
            lambda slope, fit, least=least: abs(slope - 1) <= 0.1 and fit >= least,
            3,
        )
        for name, slope, least in (("V-SHARP", 0.95, 0.98), ("PDF", 0.97, 0.95))
    ),
    *(
        Claim(
            f"Regional χ at a radius of {radius} mm against 10 mm: slope, R²",
            "satisfactory",
            "slope within 0.1 of 1, R² at least 0.98",
            (f"slope {radius}", f"fit {radius}"),
            lambda slope, fit: abs(slope - 1) <= 0.1 and fit >= 0.98,
            3,
        )
        for radius in RADII_MM
    ),
    Claim(
        "Error of the local field: HARPERELLA, V-SHARP, PDF (%)",
        "similar",
        "at most a quarter above the larger of theirs",
        ("error", "error V-SHARP", "error PDF"),
        lambda own, *others: own <= 1.25 * max(others),
    ),
    Claim(
        "HARPERELLA's error with the mask not eroded, and eroded (%)",
        "the boundary is compensated",
        "at most a quarter higher",
        ("whole", "error"),
        lambda whole, eroded: whole <= 1.25 * eroded,
    ),
    Claim(
        "The same with an exact phase, in bone and air too (%)",
        "the boundary is compensated",
        "at most a quarter higher",
        ("ideal whole", "ideal eroded"),
        lambda whole, eroded: whole <= 1.25 * eroded,
    ),
    Claim(
        "HARPERELLA's error with a coil's phase in the echo, and without (%)",
        "not tested",
        "at most a quarter higher",
        ("coil", "no coil"),
        lambda coil, plain: coil <= 1.25 * plain,
    ),
]


def trial(anatomy: Path, seed: int, quick: bool = False) -> Trial:
    head = make_head(anatomy, *(QUICK if quick else COARSE), seed)
    # Larger voxels need a shorter echo time for the same steps in phase.
    coarse = simulated(head, TIME_S / head.grid.voxel_mm[0], seed)
    # The phase of this one is right in bone and air too, and far from wrapping.
    time_s = TIME_S / 100
    phase = radians(head.total_field, time_s)[None]
    ideal = replace(coarse, echoes=Echoes(coarse.echoes.magnitude, phase, (time_s,), FREQUENCY_MHZ))
    coil = COIL_RAD * smooth_noise(np.random.default_rng(seed), head.brain.shape, 4)
    phase = wrap(coarse.echoes.phase + (coil / head.grid.voxel_mm[0]).astype(np.float32))
    with_coil = replace(coarse, echoes=replace(coarse.echoes, phase=phase))
    subject = coarse if quick else simulated(make_head(anatomy, *FINE, seed), TIME_S, seed)
    result = _against_others(subject)
    eroded = erode(head.brain, head.grid, EROSION_MM)
    for form, found in result.figures.items():
        local = _local_field(coarse, eroded, form)
        found["no coil"] = _error(local, coarse)
        found["coil"] = _error(_local_field(with_coil, eroded, form), coarse)
        usual = _regional_chi(local, coarse)
        for radius in RADII_MM:
            other = _regional_chi(_local_field(coarse, eroded, form, radius_mm=radius), coarse)
            found |= _line(str(radius), usual, other)
        for name, mask in (("whole", head.brain), ("eroded", eroded)):
            found[f"ideal {name}"] = _error(_local_field(ideal, mask, form), ideal)
    return result


def real_trial(study: Path) -> Trial:
    return _against_others(real(study, TIME_S))


def _against_others(subject: Subject) -> Trial:
    eroded = erode(subject.brain, subject.grid, EROSION_MM)
    total = passed_on(subject.data(eroded), run("best-path", subject.data(eroded)))
    others = {"V-SHARP": run("vsharp", total), "PDF": run("pdf", total)}
    cut = np.s_[:, :, subject.brain.shape[2] * 5 // 9]
    figures, row = {}, [Panel("PDF", others["PDF"].values[cut], 0.04)]
    for form, title in zip(FORMS, ("As published", "Ours"), strict=True):
        own, whole = (_local_field(subject, mask, form) for mask in (eroded, subject.brain))
        figures[form] = {"error": _error(own, subject), "whole": _error(whole, subject)}
        for name, other in others.items():
            shared = own.mask & other.mask
            means = (_regional_chi(Estimate(x.values, shared), subject) for x in (other, own))
            figures[form] |= _line(name, *means) | {f"error {name}": _error(other, subject)}
        if form == "published":
            for name, local in (("eroded", own), ("whole", whole)):
                figures[form][f"unevenness {name}"] = local.found["surface_unevenness"]
            row.append(Panel(f"{title}, mask eroded", own.values[cut], 0.04))
        row.append(Panel(f"{title}, whole mask", whole.values[cut], 0.04))
    return Trial(figures, [row])


def _local_field(subject: Subject, mask: Mask, form: str, **changes: float) -> Estimate:
    own = parameters_of("harperella", form)["harperella"]
    return run("harperella", subject.data(mask), own, changes)


def _error(local: Estimate, subject: Subject) -> float:
    core = erode(subject.brain, subject.grid, CORE_MM)
    return 100 * spread(local, subject.local_field, core) / float(subject.local_field[core].std())


def _regional_chi(local: Estimate, subject: Subject) -> list[float]:
    chi = run("tkd", passed_on(subject.data(local.mask), local))
    return [float(chi.values[chi.mask & region].mean()) for region in subject.regions]


def _line(name: str, theirs: list[float], own: list[float]) -> dict[str, float]:
    line = linregress(theirs, own)
    return {f"slope {name}": line.slope, f"fit {name}": line.rvalue**2}
