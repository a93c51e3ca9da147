"""The homodyne high-pass filter of susceptibility-weighted imaging."""

from typing import Annotated, Literal

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.numerics.fft import convolve, frequencies
from qsmprep.core.phase.echo_combination import combined_phase
from qsmprep.core.phase.noise import field_weights
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.ranges import Range
from qsmprep.core.types import Echoes, Estimate, Grid, Mask, Volume

Plane = Literal["axial", "coronal", "sagittal", "3d"]
Window = Annotated[int, Range(at_least=3)]

_ACROSS_AXIS: tuple[Plane, ...] = ("axial", "coronal", "sagittal")


def homodyne(
    echoes: Echoes, mask: Mask, grid: Grid, *, window: Window = 64, plane: Plane | None = None
) -> Estimate:
    """Divide the complex image by a low-passed copy of itself (Haacke et al. 2004).

    It takes the slow part of the tissue's own field too, so large structures come out too low.

    Parameters
    ----------
    window
        The width of the low-pass Hann window, in samples of k-space.
    plane
        The slices in which to filter; by default, the thickest.
    """
    plane = plane or slice_plane(grid)
    phase, radians_per_ppm = combined_phase(echoes, mask, grid)
    filtered = high_pass(phase, echoes.magnitude[0] * mask, grid, window, plane)
    warning = (
        "A homodyne filter lowers the susceptibility of deep nuclei and other large structures. "
        "Use another --background for values that you will report."
    )
    return Estimate(
        filtered * mask / np.float32(radians_per_ppm),
        mask,
        field_weights(echoes, mask, grid),
        {"plane": plane},
        findings=(Finding("homodyne-filter", "applied", warning=warning),),
    )


def slice_plane(grid: Grid) -> Plane:
    """The plane across the longest side of a voxel; axial where they are alike."""
    return _ACROSS_AXIS[int(np.argmax(np.round(grid.voxel_mm, 2)))]


def high_pass(phase: Volume, magnitude: Volume, grid: Grid, window: int, plane: Plane) -> Volume:
    """The phase less that of the low-passed complex image, within −π..π."""
    response = np.ones((1, 1, 1), np.float32)
    for axis, k in enumerate(frequencies(phase.shape, grid)):
        if plane != _ACROSS_AXIS[axis]:
            position = k * (phase.shape[axis] * grid.voxel_mm[axis] / window)
            response = response * np.cos(np.pi * position) ** 2 * (np.abs(position) < 0.5)
    sine, cosine = (convolve(magnitude * part(phase), response) for part in (np.sin, np.cos))
    return wrap(phase - np.arctan2(sine, cosine))
