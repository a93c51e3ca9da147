"""The background as the field of the object's geometry plus an eddy-current polynomial."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.background.bodies import BodyFields, bodies_around, labelled_bodies
from qsmprep.core.background.homodyne import Plane, check_window, high_pass, slice_plane
from qsmprep.core.distance import dilate
from qsmprep.core.inversion.problem import require_fraction, require_positive
from qsmprep.core.masking.pieces import large_pieces
from qsmprep.core.phase.best_path import unwrap_best_path
from qsmprep.core.phase.echo_fit import fit_field
from qsmprep.core.phase.polynomial import exponents
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.smoothing import centres_mm
from qsmprep.core.types import Echoes, Estimate, Grid, Labels, Mask, Volume
from qsmprep.errors import InputError, SetupError

Readout = Literal["all", "inferior-superior", "posterior-anterior", "left-right"]

_READOUTS: tuple[Readout, ...] = ("inferior-superior", "posterior-anterior", "left-right")
_COORDINATES = ("up", "forward", "right")
_HIGHEST_DEGREE = 4
_LEAST_PIECE = 1e-3  # of the object's volume; bright specks below it are noise
_MOST_ROWS = 200_000  # an even sample of this many voxels settles a few dozen unknowns
_LEAST_VOXELS = 200
_TISSUE_FIELD_PPM = 0.04  # a standard deviation that a specimen's own field seldom exceeds


def forward_fit(
    echoes: Echoes,
    mask: Mask,
    grid: Grid,
    labels: Labels | None = None,
    *,
    degree: int = 2,
    readout: Readout = "all",
    homodyne_window: int = 0,
    homodyne_plane: Plane | None = None,
    air_threshold: float = 0.25,
    separate_cavities: int = 3,
    margin_mm: float = 3.0,
) -> Estimate:
    """Fit and remove the geometry's field and a polynomial (Liu, Neelavalli, Zheng, Haacke).

    Each body of the geometry gets one susceptibility, relative to the object's. Without
    ``labels`` the bodies are what is darker than ``air_threshold`` times the mask's median: the
    outside, and enclosed cavities. Voxels within ``margin_mm`` of the dark are left out. The
    polynomial runs along the ``readout`` axis, or all three. A ``homodyne_window`` above 0
    filters what remains. The method is meant for a specimen in gel.
    """
    if not 0 <= degree <= _HIGHEST_DEGREE:
        raise SetupError(f"forward-fit: degree must be from 0 to {_HIGHEST_DEGREE}, not {degree}.")
    if separate_cavities < 0:
        raise SetupError(f"forward-fit: separate_cavities is {separate_cavities}, below 0.")
    if homodyne_window:
        check_window(homodyne_window)
    require_positive("forward-fit", air_threshold=air_threshold, margin_mm=margin_mm)
    require_fraction("forward-fit", air_threshold=air_threshold)

    magnitude = echoes.magnitude[0]
    solid = large_pieces(magnitude > air_threshold * np.median(magnitude[mask]), _LEAST_PIECE)
    kept = mask & ~dilate(~solid, grid, margin_mm)
    if np.count_nonzero(kept) < _LEAST_VOXELS:
        raise InputError(
            f"Almost none of the mask lies over {margin_mm:g} mm from air, so forward-fit has "
            "nothing to fit. Check the mask, or lower margin_mm or air_threshold with --config."
        )
    polynomial = _Polynomial(kept, grid, degree, readout)
    found: dict[str, Any] = {}
    if len(echoes.times_s) > 2:
        echoes, found["even_less_odd_rad"] = _align_even_echoes(echoes, kept, grid, polynomial)
    total = fit_field(echoes, kept, grid)
    assert total.weights is not None

    bodies = (
        bodies_around(solid, grid, separate_cavities)
        if labels is None
        else labelled_bodies(labels, mask)
    )
    fields = BodyFields(mask.shape, grid)
    columns = {name: fields.of(body)[kept] for name, body in bodies}
    remaining = total.values[kept]
    terms, chi_ppm = polynomial.fit(remaining, total.weights[kept], list(columns.values()))
    remaining -= polynomial.values(terms)
    for column, chi in zip(columns.values(), chi_ppm, strict=True):
        remaining -= np.float32(chi) * column
    local = np.zeros(mask.shape, np.float32)
    local[kept] = remaining
    found["susceptibilities_ppm"] = dict(zip(columns, chi_ppm.tolist(), strict=True))
    found["polynomial_ppm"] = polynomial.named(terms)
    found["remaining_sd_ppm"] = float(remaining.std())

    if homodyne_window:
        plane = found["homodyne_plane"] = homodyne_plane or slice_plane(grid)
        rate = np.float32(echoes.radians_per_ppm[0])
        local = (
            high_pass(local * rate, magnitude * kept, grid, homodyne_window, plane) * kept / rate
        )
    warnings = total.warnings + _misfit_warnings(found["remaining_sd_ppm"])
    return Estimate(local, kept, total.weights, total.found | found, warnings=warnings)


class _Polynomial:
    """Powers of the millimetres from the middle of the volume, at the voxels of a mask."""

    def __init__(self, mask: Mask, grid: Grid, degree: int, readout: Readout) -> None:
        self._powers = exponents(degree, [degree * (readout in ("all", r)) for r in _READOUTS])
        axes = np.meshgrid(*centres_mm(mask.shape, grid.voxel_mm), indexing="ij", sparse=True)
        self._mm = [np.broadcast_to(axis.astype(np.float32), mask.shape)[mask] for axis in axes]

    def fit(
        self, values: Volume, weights: Volume, others: list[Volume]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Weighted least squares: the coefficients of the terms, and of the other columns."""
        count = min(values.size, _MOST_ROWS)
        rows = np.arange(count) * values.size // count
        columns = [self._term(powers, rows) for powers in self._powers]
        design = np.stack(columns + [other[rows] for other in others], axis=1, dtype=np.float64)
        design *= weights[rows, None]
        scales = np.maximum(np.linalg.norm(design, axis=0), 1e-30)
        fitted = np.linalg.lstsq(design / scales, (values * weights)[rows], rcond=1e-6)[0] / scales
        return fitted[: len(columns)], fitted[len(columns) :]

    def values(self, coefficients: NDArray[np.float64]) -> Volume:
        total = np.zeros_like(self._mm[0])
        for powers, coefficient in zip(self._powers, coefficients.tolist(), strict=True):
            total += coefficient * self._term(powers, slice(None))
        return total

    def named(self, coefficients: NDArray[np.float64]) -> dict[str, float]:
        """The coefficients under names such as ``1``, ``up*right`` and ``forward*forward``."""
        names = ("*".join(np.repeat(_COORDINATES, powers)) or "1" for powers in self._powers)
        return dict(zip(names, coefficients.tolist(), strict=True))

    def _term(self, powers: tuple[int, ...], rows: slice | NDArray[np.int64]) -> Volume:
        term = np.ones_like(self._mm[0][rows])
        for axis in np.repeat(range(3), powers):
            term *= self._mm[axis][rows]
        return term


def _align_even_echoes(
    echoes: Echoes, mask: Mask, grid: Grid, polynomial: _Polynomial
) -> tuple[Echoes, dict[str, float]]:
    """Fit and remove the phase by which even echoes differ from odd ones.

    It shows in how far the second echo lies from the line between the first and the third. With
    two echoes it cannot be told from a field, and the field's own polynomial takes it.
    """
    first, second, third = echoes.phase[:3]
    before, after = np.diff(echoes.times_s[:3]).tolist()
    magnitude = echoes.magnitude[2]
    gained = unwrap_best_path(second - first, mask, grid, magnitude)
    bend = unwrap_best_path(
        wrap(gained * (after / before) - (third - second)), mask, grid, magnitude
    )
    terms, _ = polynomial.fit(bend[mask] / (1 + after / before), magnitude[mask], [])
    phase, excess = echoes.phase.copy(), polynomial.values(terms)
    for even in phase[1::2]:
        even[mask] = wrap(even[mask] - excess)
    return replace(echoes, phase=phase), polynomial.named(terms)


def _misfit_warnings(remaining_sd_ppm: float) -> tuple[str, ...]:
    if remaining_sd_ppm <= _TISSUE_FIELD_PPM:
        return ()
    return (
        f"forward-fit left a field of {remaining_sd_ppm:.2f} ppm (standard deviation), more than "
        "tissue makes, so the geometry does not describe the object and the map is not "
        "quantitative. This is usual in a head, where bone looks like air: use another method, "
        "or supply labels.",
    )
