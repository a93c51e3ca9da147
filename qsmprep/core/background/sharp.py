"""SHARP: a spherical mean filter of one radius, and its truncated inverse."""

from typing import Annotated

import numpy as np

from qsmprep.core.numerics.fft import Box, convolve
from qsmprep.core.numerics.morphology import erode
from qsmprep.core.numerics.spheres import sphere_kernel
from qsmprep.core.ranges import OpenFraction, Range
from qsmprep.core.types import Estimate, Grid, Mask, Volume
from qsmprep.errors import InputError

RadiusMm = Annotated[float, Range(above=0, at_most=50)]


def sharp(
    field: Volume,
    mask: Mask,
    grid: Grid,
    *,
    radius_mm: RadiusMm = 6.0,
    threshold: OpenFraction = 0.05,
    tapered_sphere: bool = True,
) -> Estimate:
    """Remove the harmonic background by spherical mean filtering (Schweser et al. 2011).

    Parameters
    ----------
    radius_mm
        The radius of the sphere, in mm. The mask loses as much.
    threshold
        Spatial frequencies that the filter passes at less than this are not restored.
    tapered_sphere
        Weight a sphere of anisotropic voxels so that it spreads alike along each axis. A plain
        sphere of such voxels lets some background through.
    """
    inner = sphere_centres(mask, grid, radius_mm)
    box = Box.around(mask, grid, radius_mm)
    high_pass = 1 - sphere_kernel(box.shape, grid, radius_mm, tapered_sphere)
    filtered = convolve(box.crop(field * mask), high_pass) * box.crop(inner)
    return Estimate(box.restore(deconvolve(filtered, high_pass, threshold)) * inner, inner)


def sphere_centres(mask: Mask, grid: Grid, radius_mm: float) -> Mask:
    """The voxels whose sphere lies inside the mask; there must be some."""
    inner = erode(mask, grid, radius_mm)
    if not inner.any():
        raise InputError(
            f"No sphere of radius {radius_mm:g} mm fits inside the mask. Lower radius_mm with "
            "--config, or choose --background vsharp, whose spheres shrink to fit."
        )
    return inner


def deconvolve(filtered: Volume, high_pass: Volume, threshold: float) -> Volume:
    """Undo a filter wherever its response exceeds the threshold."""
    inverse = np.divide(1, high_pass, out=np.zeros_like(high_pass), where=high_pass > threshold)
    return convolve(filtered, inverse)
