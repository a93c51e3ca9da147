"""Take the quality measures of one acquisition, and judge them."""

from math import isfinite, prod
from typing import Any

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.masking.size import human_equivalent, size_factor
from qsmprep.core.numerics.sampling import sample_voxels
from qsmprep.core.numerics.threads import together
from qsmprep.core.quality import echoes
from qsmprep.core.quality.dipoles import Interior
from qsmprep.core.quality.scalp import scalp_share
from qsmprep.core.types import Grid
from qsmprep.derivatives.measures import METHOD_MEASURES, SCAN_MEASURES, Measure
from qsmprep.derivatives.quality import Quality, Values
from qsmprep.inspection.maps import Maps, MethodMaps
from qsmprep.inspection.regions import compare_regions


def assess(maps: Maps) -> Quality:
    # Lengths and limits are an adult's.
    grid = human_equivalent(maps.grid, size_factor(maps.mask, maps.grid))
    methods, scan = together(
        lambda: {r.method: _rounded(_measure_method(maps, r, grid)) for r in maps.results},
        lambda: _rounded(_measure_scan(maps, grid)),
    )
    warnings = [
        warning
        for measures, by_method in ((SCAN_MEASURES, {"": scan}), (METHOD_MEASURES, methods))
        for measure in measures
        if maps.is_brain or not measure.brain_only
        for do_not_use in (True, False)
        if (warning := _warning(measure, by_method, do_not_use))
    ]
    return Quality(scan, methods, warnings, maps.is_brain, compare_regions(maps))


def _measure_scan(maps: Maps, grid: Grid) -> Values:
    scan, r2star = maps.echoes, maps.r2star
    voxels = sample_voxels(maps.mask)
    scalp = scalp_share(scan.magnitude[0], maps.mask, grid) if maps.is_brain else None
    return {
        "snr": echoes.signal_to_noise(scan, voxels, grid),
        "unreliable_phase_percent": 100 * echoes.unreliable_share(scan, voxels),
        "echo_misfit_rad": echoes.echo_misfit(scan, voxels),
        "echo_shift_mm": echoes.echo_shift_mm(scan, voxels, grid),
        "ghost_percent": max(_evidence(maps, "ghosts", "percent_of_signal") or (), default=None),
        "r2star_median_per_s": None if r2star is None else float(np.median(r2star[*voxels])),
        "mask_volume_ml": np.count_nonzero(maps.mask) * prod(maps.grid.voxel_mm) / 1000,
        "scalp_percent": _scaled(scalp, 100),
        "sign_evidence": _scaled(_evidence(maps, "phase-sign", "score"), maps.phase_sign),
    }


def _evidence(maps: Maps, code: str, key: str) -> Any:
    """What was measured before the maps were made, if it was."""
    found = (d.evidence.get(key) for d in maps.findings if d.code == code)
    return next((value for value in found if value is not None), None)


def _measure_method(maps: Maps, result: MethodMaps, grid: Grid) -> Values:
    values: Values = dict.fromkeys(measure.name for measure in METHOD_MEASURES)
    covered = np.count_nonzero(result.chi_mask & maps.mask)
    values["coverage_percent"] = 100 * covered / np.count_nonzero(maps.mask)
    if not covered:
        return values
    interior = Interior(result.chi_mask, grid)
    values["chi_sd_ppm"] = float(result.chi[result.chi_mask].std())
    values["streaking"] = interior.streaking(result.chi)
    field = result.total_field if result.local_field is None else result.local_field
    if field is not None:
        unexplained = interior.unexplained_share(result.chi, field)
        values["unexplained_field_percent"] = _scaled(unexplained, 100)
        values["b0_mismatch_deg"] = interior.b0_mismatch_deg(field)
    return values


def _warning(measure: Measure, by_method: dict[str, Values], do_not_use: bool) -> Finding | None:
    """One warning for all methods that fail a measure at this level; the scan goes by ''."""
    failing = {
        method: measure.text(value)
        for method, values in by_method.items()
        if (value := values[measure.name]) is not None
        and not measure.accepts(value)
        and measure.rules_out(value) == do_not_use
    }
    if not failing:
        return None
    found = ", ".join(
        f"{text} with {method}" if len(by_method) > 1 else text for method, text in failing.items()
    )
    statement = f"{measure.label} is {found}; expected: {measure.expected}"
    return measure.finding(list(filter(None, failing)), statement, do_not_use)


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


def _rounded(values: Values) -> Values:
    return {
        name: float(f"{value:.4g}") if value is not None and isfinite(value) else None
        for name, value in values.items()
    }
