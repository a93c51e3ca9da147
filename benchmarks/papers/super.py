"""Table 1 of Yang et al. 2018: the error in χ under three inhomogeneities that are not harmonic.

As in the paper the brain has no surroundings, the one echo is at 8.1 ms, and both ways of
unwrapping go on through the same SHARP of 3.3 mm and the same TGV. The paper does not give its
polynomials, so ours have random Legendre coefficients, with its degrees and its range. Unlike
the paper's, the scan has noise, and a tenth of each inhomogeneity is no polynomial.
"""

from pathlib import Path

import numpy as np
from numpy.polynomial.legendre import leggrid3d

from benchmarks.head_phantom import smooth_noise
from benchmarks.papers.brain import COARSE, QUICK, Head, make_head, radians, scan, spread
from benchmarks.papers.claims import FORMS, Claim, Panel, Trial, parameters_of, passed_on, run
from qsmprep.core.numerics.boxes import extent
from qsmprep.core.types import Estimate, Volume

HIGHEST_PPM = 0.21  # in the paper's phantom
# The paper's rises are relative to its error with no inhomogeneity, which is mostly the contrast
# that SHARP's threshold drops. Our head needs this share of its contrast for the same error.
CONTRAST = 0.6
TIME_S = 0.0081
RANGE_RAD = (-5.8, 9.2)
DEGREES = (4, 8, 8)
MISMATCH = 0.1
SNR = 100.0


def _each(name: str) -> tuple[str, ...]:
    return tuple(f"{name} {kind}" for kind in (1, 2, 3))


CLAIMS = [
    Claim(
        "χ error with no inhomogeneity: SUPER, Laplacian unwrapping (ppb)",
        "9.6, 9.6",
        "at most 7% apart",
        ("error", "plain error"),
        lambda own, plain: abs(own / plain - 1) <= 0.07,
        1,
    ),
    Claim(
        "Rise of that error under the three inhomogeneities, with SUPER (%)",
        "0, 6, 6",
        "each at most 7",
        _each("rise"),
        lambda *rises: max(rises) <= 7,
    ),
    Claim(
        "The same with Laplacian unwrapping (%)",
        "75, 99, 67",
        "each at least 67",
        _each("plain rise"),
        lambda *rises: min(rises) >= 67,
    ),
    Claim(
        "Share of each inhomogeneity's change in χ that is left with SUPER (%)",
        "0, 21, 27, from its errors",
        "each at most 27",
        _each("left"),
        lambda *shares: max(shares) <= 27,
    ),
    Claim(
        "What SUPER's polynomial takes of the tissue's own phase (rad)",
        "0.0074",
        "under twice the paper's",
        ("phase error",),
        lambda error: error < 2 * 0.0074,
        3,
    ),
]


def inhomogeneity(head: Head, degree: int, rng: np.random.Generator) -> Volume:
    """A random polynomial and a little of a spline, which span the paper's range in the brain."""
    coefficients = rng.standard_normal((degree + 1,) * 3)
    coefficients *= np.indices(coefficients.shape).sum(axis=0) <= degree
    axes = [
        np.interp(np.arange(length), (span.start, span.stop - 1), (-1, 1))
        for length, span in zip(head.brain.shape, extent(head.brain), strict=True)
    ]
    phase = leggrid3d(*axes, coefficients)
    phase += MISMATCH * phase[head.brain].std() * smooth_noise(rng, phase.shape, 5)
    span = phase[head.brain].min(), phase[head.brain].max()
    return np.interp(phase, span, RANGE_RAD).astype(np.float32)


def trial(anatomy: Path, seed: int, quick: bool = False) -> Trial:
    head = make_head(anatomy, *(QUICK if quick else COARSE), seed)
    brain, grid, rng = head.brain, head.grid, np.random.default_rng(seed)
    chi = np.minimum(CONTRAST * head.chi, HIGHEST_PPM) * brain
    tissue = radians(head.field_of(chi), TIME_S)
    added = [np.zeros_like(tissue), *(inhomogeneity(head, degree, rng) for degree in DEGREES)]
    scans = [scan([brain * np.exp(1j * (tissue + extra))], (TIME_S,), SNR, seed) for extra in added]
    inputs = [{"echoes": echoes, "mask": brain, "grid": grid} for echoes in scans]

    def invert(data: dict, total: Estimate, steps: dict) -> Estimate:
        data = passed_on(data, total)
        local = run("sharp", data, steps["sharp"], radius_mm=3.3)
        shortened = {"max_iterations": 10} if quick else {}
        return run("tgv", passed_on(data, local), steps["tgv"], shortened)

    # On isotropic voxels, the forms' SHARP and TGV are the same.
    steps = parameters_of("super", "published")
    plain = [invert(data, run("laplacian", data), steps) for data in inputs]
    figures, last = {}, {}
    for form in FORMS:
        steps = parameters_of("super", form)
        fields = [run("super", data, steps["super"]) for data in inputs]
        own = [invert(data, total, steps) for data, total in zip(inputs, fields, strict=True)]
        error, plain_error = (
            [spread(found, chi, brain) for found in maps] for maps in (own, plain)
        )
        fitted = radians(fields[0].others["inhomogeneity"], TIME_S)
        found = figures[form] = {
            "error": 1000 * error[0],
            "plain error": 1000 * plain_error[0],
            "phase error": float(fitted[brain].std()),
        }
        for kind in (1, 2, 3):
            found[f"rise {kind}"] = 100 * (error[kind] / plain_error[0] - 1)
            found[f"plain rise {kind}"] = 100 * (plain_error[kind] / plain_error[0] - 1)
            changes = [spread(maps[kind], maps[0].values, brain) for maps in (own, plain)]
            found[f"left {kind}"] = 100 * changes[0] / changes[1]
        last[form] = own[-1]

    cut = (head.middle_of("pallidum")[0], *extent(brain)[1:])
    picture = [
        [
            Panel("Wrapped phase", (scans[-1].phase[0] * brain)[cut], np.pi, "rad"),
            Panel("Phase after SUPER", radians(fields[-1].values, TIME_S)[cut], 0.3, "rad"),
            Panel("True χ", chi[cut], 0.1),
        ],
        [
            Panel("χ, Laplacian unwrapping", plain[-1].values[cut], 0.1),
            Panel("χ, as published", last["published"].values[cut], 0.1),
            Panel("χ, ours", last["ours"].values[cut], 0.1),
        ],
    ]
    return Trial(figures, picture)
