"""What a scan's magnitudes show: ghosts, and echoes that were scaled apart."""

import numpy as np

from qsmprep.core.checks.echo_gains import CLEAR_NOISE_SPREAD, measure_gains
from qsmprep.core.checks.echo_weights import weigh_echoes
from qsmprep.core.findings import Finding
from qsmprep.core.quality.ghosts import MOST_USABLE
from qsmprep.core.ranges import OpenFraction, Positive
from qsmprep.scans.raw_scan import RawScan

_EXPORT_AGAIN = "Export all echoes with one scaling, and keep scl_slope when converting them."


def echo_scaling(
    raw: RawScan, *, enabled: bool = True, least_spread: Positive = CLEAR_NOISE_SPREAD
) -> Finding | None:
    """Undo a scaling of each echo's magnitude by itself, as their noise shows it.

    Parameters
    ----------
    least_spread
        Where the decay looks right, the logarithms of the echoes' noise must differ by this much.
    """
    code, echoes, ghosts = "echo-scaling", raw.echoes, raw.ghosts
    if len(echoes.times_s) < 2:
        return None
    gains = measure_gains(echoes, trust_air=ghosts is None or not ghosts.fill_the_air)
    if gains is None:
        return Finding(code, "not tested: too few voxels have signal")
    evidence = {"signal_over_first": np.exp(gains.signal).round(3).tolist()}
    if gains.noise is not None:
        evidence["noise_over_first"] = np.exp(gains.noise).round(3).tolist()

    if (factors := gains.factors(least_spread)) is not None:
        listing = ", ".join(f"{factor:.2f}" for factor in factors)
        finding = f"The echoes' magnitudes were scaled apart, by {listing} as their noise shows."
        if not enabled:
            warning = f"{finding} Its correction is off, so R2* and T2* are wrong."
            return Finding(code, "found; left as configured", evidence, warning, do_not_use=True)
        for magnitude, factor in zip(echoes.magnitude, factors, strict=True):
            magnitude /= np.float32(factor)
        warning = f"{finding} That was undone, but R2* may be off by 1 or 2/s. {_EXPORT_AGAIN}"
        return raw.mended(code, f"divided by {listing}", evidence, warning)
    if gains.rises or gains.bends_everywhere:
        finding = "rises from one echo to the next" if gains.rises else "does not decay evenly"
        is_ghosted = ghosts is not None and not ghosts.are_harmless
        other = "ghosts have drained some echoes" if is_ghosted else "it is rich in fat"
        warning = (
            f"The signal {finding} throughout the object, so the magnitudes were scaled apart, or "
            f"{other}. R2* and T2* are wrong; χ suffers less. {_EXPORT_AGAIN}"
        )
        return Finding(code, "unequal, by unknown factors", evidence, warning, do_not_use=True)
    if gains.in_doubt:
        warning = (
            f"The noise differs between echoes by {np.expm1(gains.noise_spread):.0%}. Unless their "
            f"bandwidths differ, the magnitudes were scaled apart and R2* is wrong. {_EXPORT_AGAIN}"
        )
        return Finding(code, "in doubt", evidence, warning)
    return Finding(code, "no sign of a difference", evidence)


def ghosted_echoes(
    raw: RawScan, *, enabled: bool = True, below_weight: OpenFraction = 0.5
) -> Finding:
    """Give less weight to the phase of echoes that motion or breathing has spoiled.

    Parameters
    ----------
    below_weight
        Nothing is done unless one echo's ghosts put its weight below this.
    """
    code, echoes, ghosts = "ghosts", raw.echoes, raw.ghosts
    if ghosts is None:
        return Finding(code, "not tested: the scan shows too little air round the object")
    percent = (100 * ghosts.levels).round(1).tolist()
    evidence: dict[str, object] = {"percent_of_signal": percent}
    if ghosts.are_harmless:
        return Finding(code, "none", evidence)
    evidence["voxel_axis"] = axis = raw.geometry.stored_axis(ghosts.axis)
    outcome, weights, mended = f"along voxel axis {'ijk'[axis]}", np.ones(len(percent)), ""
    if enabled and len(percent) > 2 and ghosts.weights.min() < below_weight:
        weigh_echoes(echoes, raw.adult_grid, weights := ghosts.weights)
        evidence["echo_weights"] = weights.round(2).tolist()
        outcome += "; the spoiled echoes' phase was given less weight"
        mended = " The spoiled echoes were given less weight in χ, but not in R2*."
    warning = (
        f"Ghosts of up to {max(percent):.0f}% of the signal lie along voxel axis {'ijk'[axis]}, "
        f"from motion or breathing. They lay ripples and shadows over the maps.{mended} Look at "
        "the map, and if they show, repeat the scan or leave it out."
    )
    ruined = ghosts.level_in_field(echoes.times_s, weights) > MOST_USABLE
    return (raw.mended if mended else Finding)(code, outcome, evidence, warning, ruined)
