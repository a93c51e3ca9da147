"""SUPER: simultaneous unwrapping of phase and error recovery from inhomogeneity."""

from dataclasses import replace
from typing import Annotated

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.numerics.boxes import extent
from qsmprep.core.phase.echo_combination import first_difference
from qsmprep.core.phase.echo_fit import fit_field
from qsmprep.core.phase.noise import field_weights
from qsmprep.core.phase.polynomial import HIGHEST_DEGREE, DifferenceFit
from qsmprep.core.phase.wrapped import beside_wraps, circular_mean, echoes_in, wrap
from qsmprep.core.poisson import masked_laplacian
from qsmprep.core.ranges import Fraction, Positive, Range
from qsmprep.core.types import Echoes, Estimate, Grid, Mask, Volume
from qsmprep.errors import InputError

_LEAST_STEPS_PER_TERM = 10
_NOTABLE_WRAPS = 1e-3  # of the mask; noise leaves fewer


def super_field(
    echoes: Echoes,
    mask: Mask,
    grid: Grid,
    *,
    degree: Annotated[int, Range(at_least=1, at_most=HIGHEST_DEGREE)] = 9,
    step_threshold_rad: Positive = np.pi / 2,
    magnitude_threshold: Fraction = 0.2,
    match_laplacian: bool = True,
    refit_remainder: bool = True,
) -> Estimate:
    """The total field less a polynomial fitted to wrapped phase differences (Yang et al. 2018).

    The polynomial, harmonic or not, is the extra field ``inhomogeneity``.

    Parameters
    ----------
    degree
        The polynomial's degree.
    step_threshold_rad
        A voxel is left out of the fit if its three steps sum to more than this, in radians.
    magnitude_threshold
        So is one whose magnitude is below this share of the median.
    match_laplacian
        Correct the polynomial until its Laplacian fits that of the field. One that chases the
        sinuses' harmonic field gains a Laplacian that the data lack, which no background removal
        can take out again.
    refit_remainder
        Unwrap what the polynomial leaves along a best path, and fit it to all echoes. Otherwise it
        is the second echo less the first, with any wraps that remain.
    """
    box = extent(mask)
    inside = mask[box]
    cropped = echoes_in(echoes, box)
    phase, rate = first_difference(cropped)
    magnitude = cropped.magnitude[:2].min(axis=0)
    bright = inside & (magnitude > magnitude_threshold * np.median(magnitude[inside]))

    fit = DifferenceFit(inside.shape, degree)
    fitted = _add_small_steps(fit, phase, bright, step_threshold_rad)
    polynomial = fit.solve()
    # Steps say nothing of the constant: take the one that centres the remaining phase on 0.
    polynomial -= polynomial[fitted].mean()
    polynomial += circular_mean((phase - polynomial)[fitted])
    inhomogeneity = polynomial * inside / np.float32(rate)
    if refit_remainder:
        rest = fit_field(_without(inhomogeneity, cropped), inside, grid)
        still_wrapped = np.abs(rest.values) > np.pi / rate
    else:
        remainder = wrap(phase - polynomial) * inside
        rest = Estimate(remainder / np.float32(rate), inside, field_weights(cropped, inside, grid))
        still_wrapped = beside_wraps(remainder, inside)

    total = rest.values + inhomogeneity
    if match_laplacian:
        fit.add_laplacian(masked_laplacian(total * np.float32(rate), inside, grid), inside, grid)
        inhomogeneity = fit.solve() / np.float32(rate)
        inhomogeneity += (total - inhomogeneity)[fitted].mean()
        inhomogeneity *= inside

    assert rest.weights is not None
    field, weights, removed = np.zeros((3, *mask.shape), np.float32)
    field[box], weights[box], removed[box] = total - inhomogeneity, rest.weights, inhomogeneity
    found = rest.found | {
        "fitted_share": float(fitted.sum() / inside.sum()),
        "voxels_still_wrapped": int(still_wrapped.sum()),
        "inhomogeneity_range_ppm": [float(end(inhomogeneity[inside])) for end in (np.min, np.max)],
    }
    findings = rest.findings
    if not refit_remainder and (share := still_wrapped.sum() / inside.sum()) > _NOTABLE_WRAPS:
        warning = (
            f"SUPER's polynomial left wraps in {share:.1%} of the mask, which become false sources "
            "in the map. Supply a mask that keeps further from air, or leave --as-published and "
            "refit_remainder out."
        )
        findings += (Finding("steep-phase", "wraps left in", warning=warning),)
    return Estimate(field, mask, weights, found, {"inhomogeneity": removed}, findings)


def _add_small_steps(fit: DifferenceFit, phase: Volume, bright: Mask, threshold_rad: float) -> Mask:
    """Give the fit the wrapped steps of bright voxels with gentle phase; returns those voxels."""
    this = [(slice(None),) * axis + (slice(None, -1),) for axis in range(3)]
    steps = [wrap(np.diff(phase, axis=axis)) for axis in range(3)]
    linked = [(bright & np.roll(bright, -1, axis))[this[axis]] for axis in range(3)]
    steepness = np.zeros(phase.shape, np.float32)
    for axis in range(3):
        steepness[this[axis]] += np.abs(steps[axis]) * linked[axis]
    fitted = bright & (steepness <= threshold_rad)
    usable = [linked[axis] & fitted[this[axis]] for axis in range(3)]
    count = sum(map(np.count_nonzero, usable))
    if count <= _LEAST_STEPS_PER_TERM * fit.term_count:
        raise InputError(
            f"Only {count} phase differences are small and bright enough for SUPER, too few for "
            f"{fit.term_count} terms. Check the mask; or lower degree or raise "
            "step_threshold_rad with --config."
        )
    for axis in range(3):
        fit.add_steps(axis, steps[axis], usable[axis])
    return fitted


def _without(field: Volume, echoes: Echoes) -> Echoes:
    phase = np.empty(echoes.phase.shape, np.float32)
    for echo, radians_per_ppm in enumerate(echoes.radians_per_ppm.astype(np.float32)):
        phase[echo] = wrap(echoes.phase[echo] - radians_per_ppm * field)
    return replace(echoes, phase=phase)
