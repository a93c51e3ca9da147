"""The background as the field of the object's geometry plus an eddy-current polynomial."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from scipy.optimize import least_squares

from qsmprep.core.background.bodies import BodyFields, bodies_around, labelled_bodies
from qsmprep.core.background.homodyne import Plane, Window, high_pass, slice_plane
from qsmprep.core.background.slab_ends import SlabEnds
from qsmprep.core.background.trend import Direction, Trend, Vector
from qsmprep.core.findings import Finding
from qsmprep.core.numerics.components import frame, large_components
from qsmprep.core.numerics.morphology import erode
from qsmprep.core.phase.best_path import unwrap_best_path
from qsmprep.core.phase.echo_fit import fit_field
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.ranges import OpenFraction, Positive, Range
from qsmprep.core.types import Echoes, Estimate, Grid, Labels, Mask, Volume
from qsmprep.errors import InputError

_LEAST_PIECE = 1e-3  # of the object's volume; bright specks below it are noise
_LEAST_VOXELS = 200
# Where an end is sought, in fields of view: the first guess, the nearest and the farthest.
_END_START, _END_LIMITS = 0.2, (0.03, 3.0)
_TISSUE_FIELD_PPM = 0.06  # a standard deviation that a specimen's own field seldom exceeds


def forward_fit(
    echoes: Echoes,
    mask: Mask,
    grid: Grid,
    labels: Labels | None = None,
    *,
    degree: Annotated[int, Range(at_least=0, at_most=4)] = 2,
    readout: Direction = "all",
    homodyne_window: Literal[0] | Window = 0,
    homodyne_plane: Plane | None = None,
    air_threshold: OpenFraction = 0.25,
    separate_cavities: Annotated[int, Range(at_least=0)] = 3,
    margin_mm: Positive = 3.0,
    fit_ends: bool = True,
    pool_echoes: bool = True,
) -> Estimate:
    """Fit and remove the geometry's field and a polynomial (Liu, Neelavalli, Zheng, Haacke).

    Each body of the geometry gets one susceptibility, relative to the object's. Without
    ``labels`` the bodies are the dark outside and the dark cavities. The method is meant for a
    specimen in gel.

    Parameters
    ----------
    degree
        The degree of the eddy currents' polynomial.
    readout
        The axis along which the polynomial runs, or all three.
    homodyne_window
        The width of a homodyne filter for what remains, in samples of k-space; 0 is none.
    homodyne_plane
        The slices in which to filter; by default, the thickest.
    air_threshold
        Air is what is darker than this share of the mask's median.
    separate_cavities
        So many of the largest cavities get a susceptibility each, and the others share one.
    margin_mm
        Voxels within this distance of air, in mm, are left out.
    fit_ends
        Fit how far an object that the slab cuts goes on past it. Otherwise it is endless.
    pool_echoes
        Fit the field to all echoes. Otherwise it is the first echo's.
    """
    if not pool_echoes:
        echoes = replace(
            echoes,
            magnitude=echoes.magnitude[:1],
            phase=echoes.phase[:1],
            times_s=echoes.times_s[:1],
        )
    magnitude = echoes.magnitude[0]
    solid = large_components(magnitude > air_threshold * np.median(magnitude[mask]), _LEAST_PIECE)
    kept = mask & erode(solid, grid, margin_mm, at_faces=False)
    if np.count_nonzero(kept) < _LEAST_VOXELS:
        raise InputError(
            f"Almost none of the mask lies over {margin_mm:g} mm from air, so forward-fit has "
            "nothing to fit. Check the mask, or lower margin_mm or air_threshold with --config."
        )
    trend = Trend(kept, grid, degree, readout)
    found: dict[str, Any] = {}
    if len(echoes.times_s) > 2:
        echoes, found["even_less_odd_rad"] = _align_even_echoes(echoes, kept, trend)
    total = fit_field(echoes, kept, grid)
    if labels is None:
        bodies = bodies_around(solid, grid, separate_cavities)
    else:
        bodies = labelled_bodies(labels, mask)
    local = _subtract_fit(total, grid, bodies, trend, fit_ends)
    found |= total.found | local.found

    field = local.values
    if homodyne_window:
        plane = found["homodyne_plane"] = homodyne_plane or slice_plane(grid)
        rate = np.float32(echoes.radians_per_ppm[0])
        field = high_pass(field * rate, magnitude * kept, grid, homodyne_window, plane) / rate
    findings = total.findings + _misfit(found["remaining_sd_ppm"])
    return Estimate(field * kept, kept, total.weights, found, findings=findings)


def _subtract_fit(
    total: Estimate, grid: Grid, bodies: Iterable[tuple[str, Mask]], trend: Trend, fit_ends: bool
) -> Estimate:
    assert total.weights is not None
    mask, found = total.mask, {}
    remaining, weights = total.values[mask], total.weights[mask]
    fields, edges = BodyFields(mask.shape, grid), frame(mask.shape, 2)
    columns, ends, surroundings = {}, None, ""
    for name, body in bodies:
        columns[name] = fields.of(body)[mask]
        if fit_ends and body[edges].mean() > 0.5:
            ends, surroundings = SlabEnds.of(~body, mask, grid), name
    if ends:
        endless = columns.pop(surroundings)
        unexplained = trend.unexplained(weights, list(columns.values()))
        distances_mm = _locate_ends(ends, mask, trend, unexplained, remaining, endless)
        columns[surroundings] = endless + ends.field(distances_mm, (slice(None),) * 3)[mask]
        found["ends_mm"] = [
            d if cut else None for d, cut in zip(distances_mm, ends.cut, strict=True)
        ]

    terms, chi_ppm = trend.fit(remaining, weights, list(columns.values()))
    remaining -= trend.values(terms)
    for column, chi in zip(columns.values(), chi_ppm.tolist(), strict=True):
        remaining -= chi * column
    local = np.zeros(mask.shape, np.float32)
    local[mask] = remaining
    fitted = {
        "susceptibilities_ppm": dict(zip(columns, chi_ppm.tolist(), strict=True)),
        "polynomial_ppm": trend.named(terms),
        "remaining_sd_ppm": float(remaining.std()),
    }
    return Estimate(local, mask, found=fitted | found)


def _locate_ends(
    ends: SlabEnds,
    mask: Mask,
    trend: Trend,
    unexplained: Callable[[Volume], Vector],
    measured: Volume,
    endless: Volume,
) -> list[float]:
    """The distances in mm at which the ends best complete the field of an endless object."""
    goal, sampled = unexplained(measured[trend.rows]), mask[trend.lattice]

    def misfit(logs: Vector) -> Vector:
        beyond = ends.field((ends.width_mm * np.exp(logs)).tolist(), trend.lattice)[sampled]
        model = unexplained(endless[trend.rows] + beyond)
        return goal - model * (model @ goal) / (model @ model + 1e-30)

    start, limits = np.log([_END_START] * 2), np.log(_END_LIMITS)
    best = least_squares(misfit, start, bounds=limits, diff_step=1e-2, xtol=1e-3, max_nfev=20)
    return (ends.width_mm * np.exp(best.x)).tolist()


def _align_even_echoes(echoes: Echoes, mask: Mask, trend: Trend) -> tuple[Echoes, dict[str, float]]:
    """Fit and remove the phase by which even echoes differ from odd ones.

    It shows in how far the second echo lies from the line between the first and the third. With
    two echoes it cannot be told from a field, and the field's own polynomial takes it.
    """
    first, second, third = echoes.phase[:3]
    before, after = np.diff(echoes.times_s[:3]).tolist()
    magnitude = echoes.magnitude[2]
    delta_phase = unwrap_best_path(wrap(second - first), mask, magnitude)
    bend = wrap(delta_phase * (after / before) - (third - second))
    bend = unwrap_best_path(bend, mask, magnitude)
    terms, _ = trend.fit(bend[mask] / (1 + after / before), magnitude[mask])
    phase, excess = echoes.phase.copy(), trend.values(terms)
    for even in phase[1::2]:
        even[mask] = wrap(even[mask] - excess)
    return replace(echoes, phase=phase), trend.named(terms)


def _misfit(remaining_sd_ppm: float) -> tuple[Finding, ...]:
    if remaining_sd_ppm <= _TISSUE_FIELD_PPM:
        return ()
    warning = (
        f"forward-fit left a field of {remaining_sd_ppm:.2f} ppm (standard deviation), more than "
        "tissue makes, so the geometry does not describe the object and the map is not "
        "quantitative. This is usual in a head, where bone looks like air: use another method, "
        "or supply labels."
    )
    return (Finding("unfit-geometry", f"{remaining_sd_ppm:.2f} ppm left", warning=warning),)
