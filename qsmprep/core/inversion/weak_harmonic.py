"""The default inversion: total variation with a harmonic remainder, weighted by the data."""

import numpy as np

from qsmprep.core import fft
from qsmprep.core.inversion.edge_costs import EdgeCosts
from qsmprep.core.inversion.field_spectra import FieldSpectra, Profile, measure_spectra
from qsmprep.core.inversion.harmonic_admm import solve_sparse_map
from qsmprep.core.inversion.texture import add_texture, texture_strength
from qsmprep.core.types import Estimate, Grid, Mask, Volume
from qsmprep.errors import InputError, SetupError

_MARGIN_MM = 3.0  # enough, since a field that wraps around the box is harmonic in the mask
_VARIATION_PER_PPM = 60.0  # the prior on a step between two voxels
_MOST_WEIGHT = 1.2
_TILT_PER_MM, _TILT_POWER = 0.3, 1.3
_NOT_ZERO_PPM = 1e-12


def weak_harmonic(
    field: Volume,
    mask: Mask,
    grid: Grid,
    weights: Volume | None = None,
    magnitude: Volume | None = None,
    r2star: Volume | None = None,
    *,
    smoothing: float = 1.0,
    texture: float | None = None,
    r2star_edges: bool = True,
    iterations: int = 12,
) -> Estimate:
    """Turn a local field into susceptibility, both in ppm (after Milovic et al. 2019).

    The regularisation follows from the error that is measured in the field, and ``smoothing``
    multiplies it. ``texture`` is how much of the residual is taken for tissue, from 0 to about
    2. The magnitude stands in for missing weights. The map's mean is 0.
    """
    if smoothing <= 0:
        raise SetupError(f"weak-harmonic: smoothing must be above 0, not {smoothing}.")
    if texture is not None and texture < 0:
        raise SetupError(f"weak-harmonic: texture must be 0 or more, not {texture}.")
    if iterations < 2:
        raise SetupError(f"weak-harmonic: iterations must be 2 or more, not {iterations}.")

    box = fft.Box.around(mask, grid, _MARGIN_MM)
    inside = box.crop(mask)

    def cropped(volume: Volume) -> Volume:
        return np.where(inside, box.crop(volume), 0).astype(np.float32, copy=False)

    local = cropped(field)
    given = magnitude if weights is None else weights
    trust = inside.astype(np.float32) if given is None else _relative(cropped(given))
    spectra = measure_spectra(local, inside, grid, trust)
    shells = spectra.shells
    guide = cropped(r2star) if r2star_edges and r2star is not None else None
    costs = EdgeCosts(inside, grid, shells, guide)
    weight = smoothing * _VARIATION_PER_PPM * spectra.white * shells.voxel_mm
    chi, residual = solve_sparse_map(
        local, inside, grid, trust, shells, _smooth_error(spectra), costs, weight, iterations
    )
    voxels = np.count_nonzero(inside)
    if texture is None:
        texture = texture_strength(residual, spectra, voxels)
    add_texture(chi, residual, spectra, texture)

    values = fft.inverse(chi, box.shape, local)
    values -= values[inside].mean()
    values[values == 0] = _NOT_ZERO_PPM  # 0 means "no value" in the map that is written
    values *= inside
    found = {
        "noise_ppm": float(np.sqrt(spectra.white)),
        "variation_weight": weight,
        "texture": texture,
        "r2star_agreement": costs.agreement,
    }
    return Estimate(box.restore(values), mask, found=found)


def _relative(weights: Volume) -> Volume:
    """The weights over their median, in place. Capped: a bright voxel has other errors too."""
    positive = weights[weights > 0]
    if positive.size == 0:
        raise InputError(
            "The weights or the magnitude are 0 throughout the mask. "
            "Check that they belong to this field."
        )
    weights /= np.median(positive)
    return np.clip(weights, 0, _MOST_WEIGHT, out=weights)


def _smooth_error(spectra: FieldSpectra) -> Profile:
    """The error beyond white noise, as a multiple of it.

    Total variation counts neighbouring steps as independent, and so overcharges broad
    structure. Discounting the error at low frequencies makes up for that.
    """
    squared = spectra.shells.per_mm**2
    tilt = (squared / (squared + _TILT_PER_MM**2)) ** (_TILT_POWER / 2)
    return (spectra.error / spectra.white - 1) * tilt
