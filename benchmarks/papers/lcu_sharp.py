"""Liu, Buch and Haacke: SHARP without unwrapping, in a head with sinuses and at a fringe line.

The paper gives its radii in voxels, which in its scan are of 0.5 mm. What the method assumes of the
phase holds over a length, so we keep the lengths, on voxels of 1 mm. Its model has an echo at
13 ms, a radius of 2 mm and a threshold of 0.01; its volunteer has 15 ms, 3 mm and 0.05. SHARP
always gets the same settings, after a best path. For the fringe line, a line of cancelled signal
around which the phase turns once is drawn through the brain.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.papers.brain import (
    COARSE,
    EROSION_MM,
    FINE,
    Head,
    make_head,
    radians,
    scan,
    spread,
)
from benchmarks.papers.claims import FORMS, Claim, Panel, Trial, parameters_of, run
from benchmarks.papers.subjects import SNR, Subject, real, simulated
from qsmprep.core.numerics.morphology import erode
from qsmprep.core.numerics.smoothing import centres_mm
from qsmprep.core.phase.best_path import unwrap_best_path
from qsmprep.core.types import Echoes, Estimate

VISIBLE_PPM = 0.01  # about the size of the tissue's own field
NEAR_MM = 10.0

CLAIMS = [
    *(
        Claim(quantity, paper, "under 20", (name,), lambda difference: difference < 20)
        for name, quantity, paper in (
            (
                "model",
                "The paper's model: difference from SHARP (% of the local field)",
                "almost the same",
            ),
            ("whole", "The same with the mask not eroded (%)", "errors in steep frontal regions"),
            (
                "volunteer",
                "At 15 ms with each form's own defaults, mask eroded (%)",
                "almost the same, but near the edge",
            ),
            ("deep", "The same with the mask eroded twice as far (%)", "almost the same"),
        )
    ),
    Claim(
        f"Field changed by {VISIBLE_PPM} ppm over {NEAR_MM:g} mm from a fringe line: LCU-SHARP, "
        "and a best path with SHARP (ml)",
        "stays local; spreads",
        "under a fifth",
        ("spoiled", "spoiled by a path"),
        lambda own, other: own < other / 5,
    ),
]


def trial(anatomy: Path, seed: int, quick: bool = False) -> Trial:
    # The quick trial has twice the voxels' size, so twice the radii for half the echo times.
    head, scale = make_head(anatomy, *(COARSE if quick else FINE), seed), 2 if quick else 1
    parts = (
        _against_sharp(lambda time_s: simulated(head, time_s / scale, seed), scale),
        _fringe_line(head, seed, scale),
    )
    figures = {form: parts[0].figures[form] | parts[1].figures[form] for form in FORMS}
    return Trial(figures, parts[0].picture + parts[1].picture)


def real_trial(study: Path) -> Trial:
    return _against_sharp(lambda time_s: real(study, time_s), 1)


def _local_field(data: dict, form: str, same: dict) -> Estimate:
    return run("lcu-sharp", data, parameters_of("lcu-sharp", form)["lcu-sharp"], same)


def _unwrapped(data: dict) -> dict:
    echoes = data["echoes"]
    phase = unwrap_best_path(echoes.phase[0], data["mask"], echoes.magnitude[0])
    return data | {"field": phase / np.float32(echoes.radians_per_ppm[0])}


def _against_sharp(scanned_at: Callable[[float], Subject], scale: int) -> Trial:
    model, volunteer = scanned_at(0.013), scanned_at(0.015)
    eroded = erode(model.brain, model.grid, EROSION_MM)
    of_model = {"radius_mm": 2.0 * scale, "threshold": 0.01}
    cases = {
        "model": (model.data(eroded), of_model),
        "whole": (model.data(model.brain), of_model),
        "volunteer": (volunteer.data(eroded), {}),
        "deep": (volunteer.data(erode(model.brain, model.grid, 2 * EROSION_MM)), {}),
    }
    figures: dict[str, dict[str, float]] = {form: {} for form in FORMS}
    slices, middle = {}, eroded.shape[2] * 5 // 9
    for name, (data, same) in cases.items():
        total = _unwrapped(data)
        for form in FORMS:
            local = _local_field(data, form, same)
            own = parameters_of("lcu-sharp", form)["lcu-sharp"] | same | local.found
            shared = {key: own[key] for key in ("radius_mm", "threshold", "tapered_sphere")}
            difference = spread(local, run("sharp", total, shared).values, local.mask)
            figures[form][name] = 100 * difference / float(model.local_field[local.mask].std())
            slices[name, form] = local.values[:, :, middle].copy()
    titles = {
        "As published, mask eroded": ("model", "published"),
        "As published, whole mask": ("whole", "published"),
        "Ours, whole mask": ("whole", "ours"),
    }
    return Trial(figures, [[Panel(title, slices[key], 0.04) for title, key in titles.items()]])


def _fringe_line(head: Head, seed: int, scale: int) -> Trial:
    grid, time_s, field = head.grid, 0.015 / scale, head.total_field
    brain, same = erode(head.brain, grid, EROSION_MM), {"radius_mm": 3.0 * scale}
    up, forward, right = np.meshgrid(
        *centres_mm(brain.shape, grid.voxel_mm), indexing="ij", sparse=True
    )
    place_mm = np.random.default_rng(seed).uniform(15, 30, 2)
    across = (forward + place_mm[0] + 0.2 * up) + 1j * (right - place_mm[1])
    distance_mm = np.abs(across)
    coil = across / distance_mm * np.tanh(distance_mm / 4)
    signal = head.magnitude(time_s) * np.exp(1j * radians(field, time_s))
    scans = [scan([signal * gain], (time_s,), SNR, seed) for gain in (np.abs(coil), coil)]

    def local_field(echoes: Echoes, form: str) -> Estimate:
        data = {"echoes": echoes, "mask": brain, "grid": grid}
        if form in FORMS:
            return _local_field(data, form, same)
        return run("sharp", _unwrapped(data), same)

    cut, slices, spoiled_ml = head.middle_of("caudate")[0], {}, {}
    for form in ("path", *FORMS):
        before, after = (local_field(echoes, form) for echoes in scans)
        changed = np.abs(after.values - before.values) > VISIBLE_PPM
        far = before.mask & after.mask & (distance_mm > NEAR_MM)
        spoiled_ml[form] = np.count_nonzero(changed & far) * np.prod(grid.voxel_mm) / 1000
        slices[form] = after.values[cut]
    panels = [
        Panel("An open-ended fringe line", (scans[1].phase[0] * brain)[cut], np.pi, "rad"),
        Panel("Best path, then SHARP", slices["path"], 0.04),
        Panel("As published", slices["published"], 0.04),
    ]
    figures = {
        form: {"spoiled": spoiled_ml[form], "spoiled by a path": spoiled_ml["path"]}
        for form in FORMS
    }
    return Trial(figures, [panels])
