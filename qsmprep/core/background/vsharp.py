"""V-SHARP: spherical mean filtering with spheres that shrink towards the surface."""

from math import ceil

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.numerics import fft
from qsmprep.core.numerics.distance import RADIUS_TOLERANCE, depth_mm
from qsmprep.core.numerics.morphology import interior
from qsmprep.core.numerics.spheres import sphere_kernel
from qsmprep.core.physics import laplacian_kernel
from qsmprep.core.ranges import Fraction, NonNegative, OpenFraction, Positive
from qsmprep.core.types import Estimate, Grid, Mask, Spectrum, Volume
from qsmprep.errors import InputError, SetupError

_MARGIN_MM = 3.0
_PEEL_DEPTH_MM = 10.0  # no deeper, or the peeling would follow veins and lesions inwards
# A longer reach keeps more of the cortex, and spreads the errors of single voxels further. Chosen
# on the study's two slice thicknesses and on the simulated heads.
_SURFACE_VOXELS, _SURFACE_RANGE_MM = 4, (4.0, 6.5)
_MUCH_PEELED = 0.05


def vsharp(
    field: Volume,
    mask: Mask,
    grid: Grid,
    weights: Volume | None = None,
    *,
    radii_mm: tuple[Positive, ...] = (12.0, 6.0, 3.0),
    threshold: OpenFraction = 0.02,
    surface_mm: NonNegative | None = None,
    least_weight: Fraction = 0.15,
) -> Estimate:
    """Remove the harmonic background from a total field in ppm (Wu et al. 2012).

    Each voxel is filtered with the largest sphere that fits in the mask, or else with its six
    neighbours. What the small spheres take from the cortex is then put back.

    Parameters
    ----------
    radii_mm
        The spheres' radii.
    threshold
        Frequencies that the largest sphere passes by less than this are dropped.
    surface_mm
        The reach of the detail that is put back at the surface. Unless set, it is four times a
        voxel's longest side, from 4 to 6.5 mm. With 0 none is put back, and the mask loses its
        outermost voxels.
    least_weight
        Voxels at the surface with under this share of the median weight are left out.
    """
    if not radii_mm:
        raise SetupError("vsharp: radii_mm must hold at least one radius.")
    if surface_mm is None:
        surface_mm = float(np.clip(_SURFACE_VOXELS * max(grid.voxel_mm), *_SURFACE_RANGE_MM))

    box = fft.Box.around(mask, grid, _MARGIN_MM)
    inside = box.crop(mask)
    if weights is not None:
        _peel_unreliable(inside, box.crop(weights), grid, least_weight)
    inner = interior(inside)
    if not inner.any():
        raise InputError(
            "The mask is nowhere three voxels thick, so the background cannot be removed. "
            "Check that it covers the object, and that the scan has three slices or more."
        )
    total = fft.forward(np.where(inside, box.crop(field), np.float32(0)))
    local, largest_mm = _filter_and_deconvolve(total, inside, inner, grid, radii_mm, threshold)
    if surface_mm:
        _restore_surface(local, total, inner, grid, surface_mm)
    kept = inside if surface_mm else inner
    values = fft.inverse(local, box.shape)
    values *= kept

    peeled = 1 - np.count_nonzero(inside) / np.count_nonzero(mask)
    warning = (
        f"The field is unreliable in {peeled:.0%} of the mask, at its surface, and the map has "
        "no value there. Check the mask; shorter echoes or thinner slices lose less near air."
    )
    lost = Finding("unreliable-surface", f"{peeled:.0%} left out", warning=warning)
    return Estimate(
        box.restore(values),
        box.restore(kept),
        found={
            "largest_radius_mm": largest_mm,
            "surface_mm": surface_mm,
            "peeled_share": round(peeled, 4),
        },
        findings=(lost,) if peeled > _MUCH_PEELED else (),
    )


def _peel_unreliable(inside: Mask, weights: Volume, grid: Grid, least_weight: float) -> None:
    """Take from the mask, in place, the poor voxels that can be reached from outside it.

    They lie next to air and bone, where one wrong value would pass for a strong source.
    """
    poor = np.flatnonzero(inside & (weights < least_weight * np.median(weights[inside][::7])))
    flat = inside.reshape(-1)
    for layer in range(ceil(_PEEL_DEPTH_MM / min(grid.voxel_mm))):
        enclosed = np.ones(poor.size, bool)
        for stride, size in zip(inside.strides, grid.voxel_mm, strict=True):
            if layer * size < _PEEL_DEPTH_MM:
                enclosed &= flat[poor - stride] & flat[poor + stride]
        flat[poor[~enclosed]] = False
        poor = poor[enclosed]


def _filter_and_deconvolve(
    total: Spectrum,
    inside: Mask,
    inner: Mask,
    grid: Grid,
    radii_mm: tuple[float, ...],
    threshold: float,
) -> tuple[Spectrum, float]:
    """The local field's spectrum, and the radius of the largest sphere that fitted."""
    depth = depth_mm(inside, grid.voxel_mm, 1.01 * max(radii_mm))
    regions = {min(grid.voxel_mm): inner}
    for radius in sorted(radii_mm):
        if radius > max(grid.voxel_mm) and (fits := depth > radius * RADIUS_TOLERANCE).any():
            regions[radius] = fits
    filtered, scratch, spectrum = np.zeros_like(depth), depth, np.empty_like(total)
    for radius, fits in regions.items():
        high_pass = 1 - sphere_kernel(inside.shape, grid, radius)
        fft.filtered(total, high_pass, spectrum)
        np.copyto(filtered, fft.inverse(spectrum, inside.shape, scratch), where=fits)
    fft.forward(filtered, spectrum)
    spectrum *= (high_pass > threshold) / np.maximum(high_pass, np.float32(threshold))
    return spectrum, max(regions)


def _restore_surface(
    local: Spectrum, total: Spectrum, inner: Mask, grid: Grid, surface_mm: float
) -> None:
    """Give the local field back the Laplacian that it lost, in place.

    The background has none, so both fields must have the same. Integrating the difference over
    ``surface_mm`` only keeps noise at the surface from spreading inwards.
    """
    laplacian = laplacian_kernel(inner.shape, grid)
    spectrum = total - local
    lost = fft.inverse(fft.filtered(spectrum, laplacian, spectrum), inner.shape)
    lost *= inner
    fft.forward(lost, spectrum)
    spectrum *= 1 / (laplacian - np.float32(surface_mm**-2))
    local += spectrum
