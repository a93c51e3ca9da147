"""V-SHARP: spherical mean filtering with spheres that shrink towards the surface."""

import numpy as np

from qsmprep.core import fft
from qsmprep.core.distance import RADIUS_TOLERANCE, depth_mm, erode
from qsmprep.core.spheres import sphere_kernel
from qsmprep.core.types import Estimate, Grid, Mask, Volume
from qsmprep.errors import InputError


def vsharp(
    field: Volume,
    mask: Mask,
    grid: Grid,
    *,
    radii_mm: tuple[float, ...] = (12.0, 8.0, 5.0, 3.0, 2.0),
    threshold: float = 0.05,
) -> Estimate:
    """Remove the harmonic background from a total field in ppm (Wu et al. 2012)."""
    box = fft.Box.around(mask, grid, 4.0)
    inside = box.crop(mask)
    spectrum = fft.forward(np.where(inside, box.crop(field), np.float32(0)))
    kept = erode(inside, grid, min(grid.voxel_mm))
    if not kept.any():
        raise InputError("The mask is under three voxels thick. Check that it covers the object.")
    depth = depth_mm(inside, grid.voxel_mm, 1.01 * max(radii_mm))
    regions = [(min(grid.voxel_mm), kept)]
    regions += [
        (r, depth > r * RADIUS_TOLERANCE) for r in sorted(radii_mm) if r > max(grid.voxel_mm)
    ]
    filtered = np.zeros(box.shape, np.float32)
    for radius, fits in regions:
        if fits.any():
            high_pass = 1 - sphere_kernel(box.shape, grid, radius)
            np.copyto(filtered, fft.inverse(spectrum * high_pass, box.shape), where=fits)
    response = np.divide(1, high_pass, out=np.zeros_like(high_pass), where=high_pass > threshold)
    return Estimate(box.restore(fft.convolve(filtered, response) * kept), box.restore(kept))
