"""Source separation: iron and myelin cancel in susceptibility, but both speed up the decay."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.masking.size import size_factor
from qsmprep.core.numerics.boxes import extent
from qsmprep.core.numerics.morphology import erode
from qsmprep.core.numerics.smoothing import blur_within
from qsmprep.core.ranges import NonNegative, Positive
from qsmprep.core.types import Estimate, Grid, Mask, Volume
from qsmprep.errors import InputError

# A brain's median, from a newborn's R2 at 1.5 T to a fixed specimen's R2* at 14 T.
_PLAUSIBLE_PER_S = (2.0, 250.0)
# The constants are given at this field, and grow in proportion to it.
_CONSTANTS_AT_T = 3.0
# In fluid and gel R2 equals R2*, so it is above only by this share, over enough mm to still noise.
_EXCESS_MARGIN, _EXCESS_MM = 0.05, 3.0
# Shares of the brain in which it is.
_DOUBTFUL_EXCESS, _IMPOSSIBLE_EXCESS = 0.15, 0.4
# Two masks of one brain differ by up to this depth, in mm of a human's, and by this share below.
_RIM_MM, _WHOLE_COVERAGE = 4.0, 0.98
_COSMOS_RELAXIVITY = 114.0
# The cancelled amount has χ's noise too. This share of S's smoothing was chosen on seed 1 of
# benchmarks/study.py, where it moves no region's mean; the whole of it blurs the paramagnetic part.
_CANCELLED_SMOOTHING = 2 / 3
# Fat, ringing and the readout change an echo's magnitude by about 1%. Its effect should stay within
# the 2 to 5 ppb by which two scans of one person differ.
_MAGNITUDE_ERROR, _TOLERABLE_PPM = 0.01, 0.005
_R2_REMEDY = (
    "Check the units of R2, and that it is this subject's at this field strength; or set "
    "use_r2 = false under [steps.separation] in --config."
)


def separate(
    chi: Volume,
    r2star: Volume,
    mask: Mask,
    grid: Grid,
    field_strength_t: float,
    r2: Volume | None = None,
    echo_times_s: Sequence[float] = (),
    *,
    use_r2: bool = True,
    r2prime_relaxivity: Positive = _COSMOS_RELAXIVITY,
    r2star_relaxivity: Positive = 175.0,
    baseline_r2star_per_s: NonNegative = 10.0,
    smoothing_mm: NonNegative = 0.75,
    zero: Literal["mean", "reference"] = "mean",
) -> Estimate:
    """Split susceptibility into a paramagnetic part, 0 or more, and a diamagnetic one.

    The decay gives the amount of both kinds together, S, and the parts are (χ ± S) / 2 (Shin et
    al. 2021). S is raised to |χ| where it falls short. Rates are in 1/s, and 0 where unknown.

    Parameters
    ----------
    use_r2
        Take S from R2* − R2 where the session has an R2 map or a spin-echo scan. Turn it off if
        only some of a study's sessions have one.
    r2prime_relaxivity
        With R2: the rise of R2* − R2 with S at 3 T, in 1/s per ppm. It is scaled with the field.
        The default is that of Kim et al. 2025, against COSMOS; Shin et al. 2021 found 137.
    r2star_relaxivity
        Without R2: the rise of R2* with S at 3 T, in 1/s per ppm. It is scaled with the field.
        With the baseline, the default gives a healthy adult's white matter (S = 0.046 ppm) 18 /s,
        and the pallidum (0.145 ppm) 35 /s. Dimov et al. 2022 used 274 and no baseline.
    baseline_r2star_per_s
        Without R2: the R2* of tissue that has no sources, in 1/s at any field.
    smoothing_mm
        The standard deviation of the Gaussian that quiets S, in mm of a human brain. What the two
        parts have in common gets two thirds of it again. Their sum is never smoothed.
    zero
        The susceptibility that counts as neither kind: the mean over the mask, or the 0 of the
        map as it is referenced.
    """
    require_rate(r2star[mask], "R2*", "Check its units, and the scan's echo times.")
    r2 = r2 if use_r2 else None
    offset_ppm = float(chi.mean(where=mask, dtype=np.float64)) if zero == "mean" else 0.0
    measured = mask & (r2star > 0)
    has_value = measured if r2 is None else measured & (r2 > 0)
    if not has_value.any():
        raise InputError(
            f"{'R2' if measured.any() else 'R2*'} has no value anywhere in the susceptibility "
            "map. Check that both are of one head, and that their headers place them together."
        )
    box = extent(has_value)
    inside = has_value[box]
    rate = r2star[box] - (np.float32(baseline_r2star_per_s) if r2 is None else r2[box])
    size = size_factor(mask, grid)

    def smoothed(values: Volume, sigma_mm: float) -> Volume:
        if sigma_mm <= min(grid.voxel_mm) / 4:  # so narrow a Gaussian changes nothing
            return values
        return blur_within(values, inside, grid.voxel_mm, sigma_mm)

    rate = smoothed(rate, smoothing_mm * size)
    at_3t = r2star_relaxivity if r2 is None else r2prime_relaxivity
    relaxivity = at_3t * field_strength_t / _CONSTANTS_AT_T

    net = chi[box] - np.float32(offset_ppm)
    # What each kind has beyond the net value, and which cancels in it.
    cancelled = np.maximum(rate / np.float32(relaxivity) - np.abs(net), 0) / 2
    has_one_kind = cancelled == 0
    cancelled = smoothed(cancelled, _CANCELLED_SMOOTHING * smoothing_mm * size)
    para, dia = np.zeros(mask.shape, np.float32), np.zeros(mask.shape, np.float32)
    np.add(np.maximum(net, 0), cancelled, out=para[box], where=inside)
    np.subtract(np.minimum(net, 0), cancelled, out=dia[box], where=inside)

    def share(voxels: Mask) -> float:
        return round(np.count_nonzero(voxels & inside) / np.count_nonzero(inside), 3)

    found: dict[str, Any] = {
        "model": "R2*" if r2 is None else "R2'",
        "relaxivity_per_s_per_ppm": round(relaxivity, 1),
        "zero_ppm": round(offset_ppm, 6) + 0.0,
        "coverage": round(np.count_nonzero(has_value) / np.count_nonzero(measured), 3),
        "one_kind_share": share(has_one_kind),
    }
    if r2 is not None:
        excess = r2[box] * np.float32(1 - _EXCESS_MARGIN) - r2star[box]
        excess = blur_within(excess, inside, grid.voxel_mm, _EXCESS_MM * size)
        found["r2_above_r2star_share"] = share(excess > 0)
        found["coverage_below_rim"] = _coverage_below_rim(has_value, measured, grid, _RIM_MM * size)
    sentence, citations = _describe(found, baseline_r2star_per_s, zero)
    if r2 is not None and r2prime_relaxivity == _COSMOS_RELAXIVITY:
        citations += ("kim2025",)
    findings = _judge(found) + _judge_echoes(echo_times_s, relaxivity)
    others = {"diamagnetic": dia}
    return Estimate(para, has_value, None, found, others, findings, sentence, citations)


def require_rate(values: Volume, name: str, remedy: str) -> None:
    """Refuse a map whose values no brain has in 1/s."""
    values = values[values > 0]
    if not values.size:
        raise InputError(f"{name} has no value above 0. Give a map that covers the brain.")
    low, high = _PLAUSIBLE_PER_S
    if not low <= (median := np.median(values)) <= high:
        raise InputError(
            f"{name} has a median of {median:.3g} /s, where a brain has {low:g} to {high:g}. "
            f"{remedy}"
        )


def _judge_echoes(times_s: Sequence[float], relaxivity: float) -> tuple[Finding, ...]:
    """Between close echoes the signal hardly decays, so that any flaw passes for sources."""
    span_s = max(times_s, default=0) - min(times_s, default=0)
    if not span_s or (shift_ppm := _MAGNITUDE_ERROR / span_s / relaxivity / 2) <= _TOLERABLE_PPM:
        return ()
    span = f"{1000 * span_s:.3g} ms"
    warning = (
        f"The echoes span only {span}, too little for separation: an error of "
        f"{_MAGNITUDE_ERROR:.0%} in one echo's magnitude moves both separated maps by "
        f"{1000 * shift_ppm:.0f} ppb. Compare them only within this protocol, or acquire later "
        "echoes."
    )
    evidence = {"span_s": round(span_s, 6), "shift_ppm": round(shift_ppm, 4)}
    return (Finding("separation-echoes", f"{span} from first to last", evidence, warning),)


def _coverage_below_rim(has_value: Mask, measured: Mask, grid: Grid, rim_mm: float) -> float:
    """A map that was skull-stripped more tightly than χ still covers the brain."""
    core = erode(measured, grid, rim_mm)
    core = core if core.any() else measured
    return round(np.count_nonzero(has_value & core) / np.count_nonzero(core), 3)


def _describe(found: dict[str, Any], baseline: float, zero: str) -> tuple[str, tuple[str, ...]]:
    origin = "its mean over the mask" if zero == "mean" else "its reference"
    start = f"Susceptibility, relative to {origin}, was split into paramagnetic and diamagnetic "
    relaxivity = f"{found['relaxivity_per_s_per_ppm']:g} /s per ppm of either kind"
    if found["model"] == "R2'":
        model = f"parts by the closed form of χ-separation, with R2* − R2 taken as {relaxivity}"
        return start + model, ("shin2021",)
    model = (
        f"parts from the gradient echoes alone. R2 was not measured: R2* was assumed to be "
        f"{baseline:g} /s plus {relaxivity}, so any other change in R2, as from oedema, appears as "
        "a change in both parts"
    )
    return start + model, ("shin2021", "dimov2022")


def _judge(found: dict[str, Any]) -> tuple[Finding, ...]:
    """Raises where R2 cannot be right."""
    if found["model"] != "R2'":
        outcome = (
            "from the gradient echoes alone. R2 was not measured but assumed to follow R2*, so "
            "oedema or any other change in R2 appears as a change in both parts"
        )
        return (Finding("separation", outcome, found),)
    excess, coverage = found["r2_above_r2star_share"], found["coverage"]
    finding = f"R2 is above R2* in {excess:.0%} of the brain, which no tissue allows."
    if excess > _IMPOSSIBLE_EXCESS:
        raise InputError(f"{finding} {_R2_REMEDY}")
    warning = f"{finding} Both separated maps are too weak. {_R2_REMEDY}"
    outcome = "by χ-separation, with a measured R2"
    findings = [
        Finding("separation", outcome, found, warning if excess > _DOUBTFUL_EXCESS else None)
    ]
    if found["coverage_below_rim"] < _WHOLE_COVERAGE:
        warning = (
            f"R2 covers only {coverage:.0%} of the susceptibility map, and the paramagnetic and "
            "diamagnetic maps have no value elsewhere. Check that your regions lie in that part."
        )
        findings.append(Finding("r2-coverage", f"{coverage:.0%}", {"share": coverage}, warning))
    return tuple(findings)
