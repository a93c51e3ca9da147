"""The default field map: unwrap in space once, then fit a line through each voxel's echoes."""

from typing import Any

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.numerics.blocks import over_blocks
from qsmprep.core.numerics.boxes import extent
from qsmprep.core.numerics.sampling import thinning
from qsmprep.core.numerics.smoothing import Lattice, centres_mm
from qsmprep.core.phase.best_path import follow_best_path
from qsmprep.core.phase.echo_lines import Lines, fit_lines
from qsmprep.core.phase.gaps import fill_gaps, steepest_step
from qsmprep.core.phase.laplacian import unwrap_laplacian
from qsmprep.core.phase.noise import noise_sd
from qsmprep.core.phase.smooth_phase import smooth_phase
from qsmprep.core.phase.wrapped import echoes_in, wrap
from qsmprep.core.ranges import Positive
from qsmprep.core.types import Echoes, Estimate, Grid, Mask, Volume
from qsmprep.errors import InputError

# A misfit up to this many standard deviations above its mean is put down to chance.
_CHANCE_DEVIATIONS = 3.0
# A voxel's phase misses its mean field by about this share of the step to its neighbours.
_STEP_ERROR = 0.007
# Were any voxel believed more, every edge of a noiseless scan would seem worthless beside it.
_LEAST_NOISE_PPM = 6e-4
# Vessels and partial volume make the intercept this rough, in radians, under a smooth coil phase.
_USUAL_ROUGHNESS = 0.2
# Shares of the median weight: below the first a voxel is counted as unreliable, and below the
# second its field is replaced, since not every later step reads the weights.
_UNRELIABLE, _WORTHLESS = 0.1, 0.02
_MANY_UNRELIABLE = 0.1
_ONE_ECHO = (
    "With one echo the coil phase cannot be told from the field, so slow trends across the map "
    "are uncertain. Compare nearby regions only, or acquire two or more echoes."
)
_FRINGE_LINE = (
    "The phase has an open-ended fringe line, which a poor coil combination leaves, so it was "
    "unwrapped by its Laplacian. Distrust the map near where a fringe ends in the raw phase."
)
_ONE_ECHO_BY_PATH = "The single echo's phase was unwrapped along a best-quality path"
_ONE_ECHO_BY_LAPLACIAN = (
    "The single echo's phase had an open-ended fringe line, and was unwrapped by inverting its "
    "Laplacian"
)


def fit_field(
    echoes: Echoes, mask: Mask, grid: Grid, *, coil_smoothing_mm: Positive = 4.0
) -> Estimate:
    """The total field in ppm, with weights that are 1 / its noise in ppm.

    After exact unwrapping, each voxel's echoes get a line, weighted by magnitude squared. The
    intercepts, smoothed by a Gaussian of ``coil_smoothing_mm``, are the coil phase (Eckstein et
    al. 2018), and the slope is fitted again through that, which halves its noise. Weights are
    lowered where the line fits badly and where the field changes steeply across a voxel. Voxels
    without signal get weight 0 and the field of their surroundings.

    Parameters
    ----------
    coil_smoothing_mm
        The standard deviation of the Gaussian that smooths the coil phase.
    """
    box = extent(mask)
    scan, inside = echoes_in(echoes, box), mask[box]
    measured = inside & (scan.magnitude[:2] > 0).all(axis=0)
    if not measured.any():
        raise InputError(
            "The magnitude is 0 throughout the mask. Check that the mask is this scan's."
        )
    noise = noise_sd(scan, measured, grid)
    found: dict[str, Any] = {"noise_sd": noise}
    findings, sentence, citations = [], None, None
    if len(scan.times_s) == 1:
        rate = np.float32(scan.radians_per_ppm[0])
        phase, is_torn = follow_best_path(scan.phase[0], measured, scan.magnitude[0])
        sentence, citations = _ONE_ECHO_BY_PATH, ("abdulrahman2007",)
        if is_torn:
            # The winding round a fringe line has no Laplacian, so this leaves it out.
            phase, found["unwrapped_by"] = unwrap_laplacian(scan.phase[0], measured), "Laplacian"
            findings.append(Finding("fringe-line", "found", warning=_FRINGE_LINE))
            sentence, citations = _ONE_ECHO_BY_LAPLACIAN, ("schofield2003",)
        field = phase / rate
        precision = np.square(scan.magnitude[0] * np.float32(rate / noise)) * measured
        findings.append(Finding("one-echo", "coil phase not measured", warning=_ONE_ECHO))
    else:
        lines, found["odd_echo_phase_rad"] = fit_lines(scan, measured, grid, noise)
        field, precision = _field_of_lines(lines, scan, measured, grid, coil_smoothing_mm)
        del lines

    weights = _lowered_weights(field, precision, measured)
    typical = float(np.median(_sample(weights, measured)))
    worthless = inside & (weights < _WORTHLESS * typical)
    weights[worthless] = 0
    fill_gaps(field, inside & ~worthless, worthless, grid)

    unreliable = float(np.mean(weights[inside] < _UNRELIABLE * typical))
    found |= {"field_noise_ppm": 1 / typical, "unreliable_share": unreliable}
    if unreliable > _MANY_UNRELIABLE:
        warning = (
            f"The phase is unreliable in {unreliable:.0%} of the mask. Check that the mask holds "
            "no air or bone, and that the echo times are right."
        )
        findings.append(Finding("unreliable-field", f"{unreliable:.0%}", warning=warning))
    full_field, full_weights = np.zeros(mask.shape, np.float32), np.zeros(mask.shape, np.float32)
    full_field[box], full_weights[box] = field, weights
    return Estimate(
        full_field,
        mask,
        full_weights,
        found,
        findings=tuple(findings),
        sentence=sentence,
        citations=citations,
    )


def _field_of_lines(
    lines: Lines, echoes: Echoes, mask: Mask, grid: Grid, smoothing_mm: float
) -> tuple[Volume, Volume]:
    """The slopes, and 1 / their variance, which a poor fit lowers. The lines are overwritten."""
    precision, misfit, freedom = lines.field_precision, lines.misfit, len(echoes.times_s) - 1
    if np.ptp(np.percentile(_sample(echoes.phase[0], mask), (5, 95))) < 1e-3:
        # The first echo was subtracted from all, so the intercept is as detailed as the field.
        precision /= 1 + lines.lever**2 * precision / (lines.intercept_precision + 1e-6)
    else:
        _fix_intercepts(lines, mask, grid, smoothing_mm, freedom)
    # Real scans fit worse than their noise alone would let them. Chi-square's median is about
    # 0.6 below its degrees of freedom.
    inflation = max(float(np.median(_sample(misfit, mask))) / (freedom - 0.6), 1)
    misfit /= np.float32(inflation * (freedom + _CHANCE_DEVIATIONS * np.sqrt(2 * freedom)))
    precision /= np.maximum(misfit, 1, out=misfit)
    return lines.slope_ppm, precision


def _fix_intercepts(
    lines: Lines, mask: Mask, grid: Grid, smoothing_mm: float, freedom: int
) -> None:
    """Turn each line, in place, until it passes through the smooth coil phase."""
    positions = centres_mm(mask.shape, grid.voxel_mm)
    trust = lines.misfit + np.float32(freedom)
    np.divide(lines.intercept_precision, trust, out=trust)
    excess = lines.intercept
    coil_phase = smooth_phase(lines.intercept, trust, positions, smoothing_mm)

    def unexplained(block: slice) -> list[Volume]:
        excess[block] = wrap(excess[block] - coil_phase[block])
        chi_square = lines.intercept_precision[block] * np.square(excess[block])
        share = mask[block] / (lines.misfit[block] + np.float32(freedom))
        lines.misfit[block] += chi_square
        return [share * (chi_square - 1), trust[block]]

    # Round an open-ended fringe line the coil phase is not smooth, so each voxel keeps its own.
    lattice = Lattice(positions, smoothing_mm)
    beyond_noise, total = lattice.gather_blocks(unexplained)
    variance = beyond_noise / (total + np.float32(1e-6)) - np.float32(_USUAL_ROUGHNESS**2)
    roughness = lattice.spread_blocks(np.clip(variance, 0, 1))

    def turn(block: slice) -> None:
        doubt = roughness(block) * lines.intercept_precision[block]
        lines.slope_ppm[block] += lines.lever[block] * excess[block] / (1 + doubt)

    over_blocks(turn, mask.shape)


def _lowered_weights(field: Volume, precision: Volume, measured: Mask) -> Volume:
    """1 / the noise, with the error that a steep field adds."""
    weights = steepest_step(field, measured)

    def lower(block: slice) -> None:
        added = np.square(weights[block] * np.float32(_STEP_ERROR))
        capped = np.minimum(precision[block], np.float32(_LEAST_NOISE_PPM**-2))
        np.sqrt(capped / (1 + capped * added), out=weights[block])

    over_blocks(lower, field.shape)
    return weights


def _sample(volume: Volume, mask: Mask) -> Volume:
    some = thinning(mask)
    return volume[some][mask[some]]
