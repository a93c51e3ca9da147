"""Liu, Zhou, Spincemaille and Wang: the differential method against PDF and MEDI.

The water phantom has the paper's scan: 1.5 T, ten echoes 3.1 ms apart, 0.94 × 0.94 × 1.2 mm and
a five-inch surface coil. The paper does not describe the object, so ours is a dish of water in
air with three doped balls, which show that an even map is not merely a blank one. The head has
the paper's scan too (3 T, eight echoes 5 ms apart, 0.94 × 0.94 × 2 mm), and its known χ turns the
paper's picture of the cortex into a number. The quick trial maps only the upper front right part of
the head, on larger voxels.

MEDI gets the differential method's own weight, edges and stopping rule in each form, and both are
scored on the voxels that both map. The paper does not name its reference's background step; we
take PDF, which it cites. In the phantom both get the same mask. In the head only the reference
gets a brain mask, and it is the true one.
"""

from dataclasses import dataclass, replace
from operator import lt
from pathlib import Path

import numpy as np

from benchmarks.head_phantom import LABEL, MHZ_PER_TESLA, TISSUES, acquire, dipole_field, nearest
from benchmarks.papers.brain import make_head, radians, scan
from benchmarks.papers.claims import FORMS, Claim, Panel, Trial, parameters_of, passed_on, run
from qsmprep.core.masking.brightness import combined_magnitude
from qsmprep.core.masking.signal import signal_mask
from qsmprep.core.numerics.distance import depth_mm
from qsmprep.core.numerics.morphology import dilate, erode
from qsmprep.core.phase.wrapped import wrapping_rate
from qsmprep.core.types import Echoes, Grid, Labels, Mask, Shape, Volume
from qsmprep.methods.brain_size import BrainSize

OVERSAMPLING = 1.5  # for partial volume and dephasing, which neither method models
BALLS = {(0, 22, 0): 0.2, (0, -12, 20): 0.4, (0, -12, -20): 0.8}  # centre in mm: χ in ppm
BALL_RADIUS_MM = 10.0
COIL_RADIUS_MM = 63.5
HEAD_MM, PART_MM = (160, 204, 168), (96, 108, 96)
CUT_MM = 8.0  # this near to where the part is cut from the head, nothing is scored
SKIN_MM = 2.0  # one slice
SHARED_SETTINGS = ("edge_fraction", "surface_edges", "merit", "tolerance", "max_steps")


def _claim(name: str, quantity: str, paper: str, criterion: str, holds, digits: int = 1) -> Claim:
    return Claim(quantity, paper, criterion, (name, f"{name} MEDI"), holds, digits)


CLAIMS = [
    _claim(
        "slice",
        "Standard deviation in the middle slice's water: differential, MEDI (ppb)",
        "2.3, 9.3",
        "at most the paper's, and a quarter of MEDI's",
        lambda own, medi: own <= min(2.3, medi / 4),
    ),
    _claim(
        "water",
        "The same in all water over 5 mm from a surface (ppb)",
        "MEDI's shading is gone",
        "below MEDI's",
        lt,
    ),
    _claim(
        "balls",
        "χ of the doped balls over the truth",
        "similar far from the boundary",
        "both within 0.1 of 1",
        lambda *both: max(abs(slope - 1) for slope in both) <= 0.1,
        2,
    ),
    _claim(
        "rim",
        "RMS error in cortex within 6 mm of the surface (ppb)",
        "fewer artefacts than MEDI",
        "below MEDI's",
        lt,
    ),
    _claim(
        "inner rim",
        f"The same without the outer {SKIN_MM:g} mm (ppb)",
        "fewer artefacts than MEDI",
        "below MEDI's",
        lt,
    ),
    _claim(
        "usual",
        "Median error in all that cortex (ppb)",
        "fewer artefacts than MEDI",
        "below MEDI's",
        lt,
    ),
    _claim(
        "core",
        "RMS error deeper in the brain (ppb)",
        "similar",
        "at most a quarter above MEDI's",
        lambda own, medi: own <= 1.25 * medi,
    ),
]


@dataclass(frozen=True)
class Comparison:
    """Both maps, on the same zero as the truth."""

    reference: Volume
    differential: Volume
    shared: Mask

    def each(self, name: str, measure) -> dict[str, float]:
        maps = {name: self.differential, f"{name} MEDI": self.reference}
        return {key: float(measure(chi, self.shared)) for key, chi in maps.items()}


def trial(anatomy: Path, seed: int, quick: bool = False) -> Trial:
    parts = water_phantom(seed, quick), cortex(anatomy, seed, quick)
    figures = {form: parts[0].figures[form] | parts[1].figures[form] for form in FORMS}
    return Trial(figures, parts[0].picture + parts[1].picture)


def water_phantom(seed: int, quick: bool) -> Trial:
    """The dish lies flat on the coil, and B0 runs along the table: the second axis."""
    # The quick form shrinks the dish and not the voxels, since the claim needs the paper's.
    shape, zoom = ((24, 56, 56), 0.42) if quick else ((36, 80, 80), 0.6)
    voxel_mm = (1.2, 0.94, 0.94)
    grid, fine = Grid(voxel_mm, (0.0, 1.0, 0.0)), _finer(shape)
    sizes = np.multiply(shape, voxel_mm) / fine
    up, forward, right = np.ix_(
        *((np.arange(n) - n / 2) * s for n, s in zip(fine, sizes, strict=True))
    )
    water = (np.hypot(forward, right) < 52 * zoom) & (np.abs(up) < 25 * zoom)
    chi = np.zeros(fine, np.float32)
    rng = np.random.default_rng(seed)
    for centre, value in BALLS.items():
        z, y, x = (centre + rng.uniform(-2, 2, 3)) * zoom
        chi[
            (up - z) ** 2 + (forward - y) ** 2 + (right - x) ** 2 < (BALL_RADIUS_MM * zoom) ** 2
        ] = value
    affine = np.eye(4)
    affine[:3, :3] = np.diag(sizes)[[0, 2, 1]]
    field = dipole_field(np.where(water, chi, np.float32(TISSUES["air"][1])), affine, "edge")
    distance_squared = (up + 35) ** 2 + (forward**2 + right**2) / 2
    coil = (1 + distance_squared / COIL_RADIUS_MM**2) ** -1.5 * np.exp(1j * right / COIL_RADIUS_MM)
    frequency_mhz, times_s = 1.5 * MHZ_PER_TESLA, tuple(0.0031 * n for n in range(1, 11))
    evolution = 2j * np.pi * frequency_mhz * (field - np.median(field[water])) - (3 + 30 * chi)
    start = (water * coil).astype(np.complex64)
    noisy = scan(
        [acquire(start * np.exp(evolution * t), shape) for t in times_s], times_s, 60, seed
    )
    echoes = Echoes(noisy.magnitude, noisy.phase, times_s, frequency_mhz)

    mask, truth = signal_mask(echoes, grid), nearest(chi, shape)
    plain = (depth_mm(nearest(water & (chi == 0), shape), voxel_mm, 6.0) > 5) & mask
    compared = _compare(echoes, mask, mask, grid, truth, plain)
    middle = shape[0] // 2
    doped = np.array(list(BALLS.values()), np.float32)
    cores = [depth_mm(truth == value, voxel_mm, 3.0) > 2.5 for value in doped]
    measures = {
        "slice": lambda chi, at: 1000 * chi[middle][(plain & at)[middle]].std(),
        "water": lambda chi, at: 1000 * chi[plain & at].std(),
        "balls": lambda chi, _: doped @ [chi[core].mean() for core in cores] / (doped @ doped),
    }
    return _measured(compared, measures, Panel("Water phantom", truth, 0.05), (middle,))


def cortex(anatomy: Path, seed: int, quick: bool) -> Trial:
    echoes, grid, brain, labels, truth = _scanned_head(anatomy, seed, quick)
    scored = erode(np.ones_like(brain), grid, CUT_MM) & brain if quick else brain
    core = ~dilate(~brain, grid, 6.0) & scored
    compared = _compare(echoes, signal_mask(echoes, grid), brain, grid, truth, core)
    rim = (labels == LABEL["cortex"]) & scored & ~core

    def rms_in(region: Mask):
        return lambda chi, at: 1000 * np.sqrt(np.mean(np.square(chi - truth)[region & at]))

    measures = {
        "rim": rms_in(rim),
        "inner rim": rms_in(rim & ~dilate(~brain, grid, SKIN_MM)),
        "usual": lambda chi, at: 1000 * np.median(np.abs(chi - truth)[rim & at]),
        "core": rms_in(core),
    }
    picture = Panel("Head", truth, 0.15, aspect=grid.voxel_mm[0] / grid.voxel_mm[1])
    return _measured(compared, measures, picture, np.s_[:, :, brain.shape[2] // 3])


def _scanned_head(
    anatomy: Path, seed: int, quick: bool
) -> tuple[Echoes, Grid, Mask, Labels, Volume]:
    """The scan of the head, its grid, and its brain, labels and true χ."""
    voxel_mm = (3.0, 2.0, 2.0) if quick else (2.0, 0.94, 0.94)
    whole = tuple(round(n) for n in np.divide(HEAD_MM, voxel_mm))
    fine_mm = tuple(size / OVERSAMPLING for size in voxel_mm)
    head = make_head(anatomy, _finer(whole), fine_mm, seed)
    shape = tuple(2 * round(n / 2) for n in np.divide(PART_MM, voxel_mm)) if quick else whole
    part = tuple(slice(-n, None) for n in _finer(shape))
    # Two opposite faces of a scan ring into each other, so its outer voxels are dropped.
    kept = np.s_[2:-2, 2:-2, 2:-2]
    times_s = tuple(0.005 * n for n in range(1, 9))
    signals = [
        acquire(head.magnitude(t)[part] * np.exp(1j * radians(head.total_field[part], t)), shape)
        for t in times_s
    ]
    echoes = scan([signal[kept] for signal in signals], times_s, 50, seed)
    brain, labels = (nearest(volume[part], shape)[kept] for volume in (head.brain, head.labels))
    truth = acquire((head.chi * head.brain)[part], shape).real[kept] * brain
    return echoes, Grid(voxel_mm, head.grid.b0), brain, labels, truth


def _measured(compared: dict[str, Comparison], measures: dict, truth: Panel, cut: tuple) -> Trial:
    figures = {
        form: {
            k: v for name, measure in measures.items() for k, v in maps.each(name, measure).items()
        }
        for form, maps in compared.items()
    }
    shown = {
        truth.title: truth.image,
        "PDF and MEDI": compared["published"].reference,
        "As published": compared["published"].differential,
        "Ours": compared["ours"].differential,
    }
    return Trial(figures, [[replace(truth, title=t, image=chi[cut]) for t, chi in shown.items()]])


def _finer(shape: Shape) -> Shape:
    return tuple(round(n * OVERSAMPLING) for n in shape)


def _compare(
    echoes: Echoes, mask: Mask, reference_mask: Mask, grid: Grid, truth: Volume, zero: Mask
) -> dict[str, Comparison]:
    data = {
        "echoes": echoes,
        "mask": reference_mask,
        "grid": grid,
        "magnitude": combined_magnitude(echoes),
    }
    for step in ("best-path", "pdf"):
        data = passed_on(data, run(step, data))
    compared = {}
    for form in FORMS:
        settings = parameters_of("differential", form)["differential"]
        own = run("differential", {"echoes": echoes, "mask": mask, "grid": grid}, settings)
        # A step that scales its lengths to a small object scales the weight of gradients too.
        weight = own.found["regularisation"] * own.found["size_factor"]
        reference = run(
            "medi",
            data,
            {name: settings[name] for name in SHARED_SETTINGS},
            regularisation=weight / BrainSize.of(data["mask"], grid).factor,
            radians_per_ppm=wrapping_rate(echoes),
        )
        shared = reference.mask & own.mask
        levelled = (
            (chi.values - (chi.values - truth)[zero & shared].mean()) * chi.mask
            for chi in (reference, own)
        )
        compared[form] = Comparison(*levelled, shared)
    return compared
