"""HARPERELLA: unwrapping and background removal in one, through the phase's Laplacian."""

from typing import Annotated, Literal

import numpy as np

from qsmprep.core.background.peeling import PeelMm, peeled
from qsmprep.core.background.sharp import RadiusMm
from qsmprep.core.findings import Finding
from qsmprep.core.numerics.conjugate_gradient import solve_symmetric
from qsmprep.core.numerics.fft import Box, convolve, frequencies
from qsmprep.core.numerics.morphology import dilate, erode
from qsmprep.core.numerics.spheres import sphere_kernel
from qsmprep.core.phase.echo_combination import combined_phase, first_difference
from qsmprep.core.phase.noise import field_weights
from qsmprep.core.phase.polynomial import HIGHEST_DEGREE, DifferenceFit
from qsmprep.core.poisson import inverse_laplacian_kernel, masked_laplacian
from qsmprep.core.ranges import Count, OpenFraction, Range
from qsmprep.core.types import Echoes, Estimate, Grid, Mask, Volume

_ONE_ECHO_DEGREE = 6
# In benchmarks.papers the field's error settles by these. An unpeeled surface has more to cancel.
_ITERATIONS_PEELED, _ITERATIONS_UNPEELED = 30, 100
# The Laplacian's spherical mean near the surface over that in the interior, by their deviations. In
# benchmarks.papers, masks that give a good field reach 0.75, and those that do not start at 1.
_MOST_UNEVENNESS = 0.85
_SURFACE_SHADES = (
    "The mask reaches phase that bone or air has spoiled, and HARPERELLA could not make up for "
    "it, so the map is shaded far inside. Supply a mask that is eroded by 3 mm or more, or leave "
    "--as-published and peel_mm out."
)


def harperella(
    echoes: Echoes,
    mask: Mask,
    grid: Grid,
    *,
    radius_mm: RadiusMm = 10.0,
    laplacian: Literal["sine-cosine", "wrapped-steps"] = "sine-cosine",
    peel_mm: PeelMm = 4.0,
    coil_degree: Annotated[int, Range(at_least=0, at_most=HIGHEST_DEGREE)] | None = None,
    pool_echoes: bool = True,
    tapered_sphere: bool = True,
    tolerance: OpenFraction = 1e-3,
    max_iterations: Count | None = None,
) -> Estimate:
    """The local field from the Laplacian of the wrapped phase (Li et al. 2014).

    The background has no Laplacian inside the mask. Outside, where it cannot be measured, the
    Laplacian is chosen in a shell of one radius so that its spherical mean is as even as in the
    interior.

    Parameters
    ----------
    radius_mm
        The radius of the sphere and the width of the shell, in mm.
    laplacian
        The paper's Fourier form, or finite differences, which do not ring at the surface.
    peel_mm
        This depth of the mask, in mm and at least two voxels, joins the shell and gets no value.
        Near air the phase is too steep there for its Laplacian to be right. 0 keeps the whole mask.
    coil_degree
        The degree of a polynomial whose Laplacian is removed as coil phase; below 2, none is. By
        default 6 for one echo, which cannot tell the coil phase from the field, and otherwise 0.
    pool_echoes
        Lower the noise with all echoes. Otherwise the phase is that of the second echo less the
        first.
    tapered_sphere
        Weight a sphere of anisotropic voxels so that it spreads alike along each axis. A plain
        sphere of such voxels lets some background through.
    tolerance
        The relative residual at which the solver stops.
    max_iterations
        The most iterations of the solver. By default 30, or 100 with no peeling.
    """
    if coil_degree is None:
        coil_degree = _ONE_ECHO_DEGREE if len(echoes.times_s) == 1 else 0
    if max_iterations is None:
        max_iterations = _ITERATIONS_PEELED if peel_mm else _ITERATIONS_UNPEELED
    # Finite differences need all six neighbours, so they lose a voxel even with no peeling.
    kept = peeled(mask, grid, peel_mm, 2 if peel_mm else int(laplacian == "wrapped-steps"))
    phase, radians_per_ppm = (
        combined_phase(echoes, mask, grid) if pool_echoes else first_difference(echoes)
    )
    box = Box.around(mask, grid, radius_mm)
    phase, known = box.crop(phase), box.crop(kept)
    if laplacian == "sine-cosine":
        sources, green = _sine_cosine_laplacian(phase, grid)
    else:
        sources = masked_laplacian(phase, box.crop(mask), grid, wrapped=True)
        green = inverse_laplacian_kernel(box.shape, grid)
    if coil_degree >= 2:
        fit = DifferenceFit(box.shape, coil_degree)
        fit.add_laplacian(sources, known, grid)
        sources -= masked_laplacian(fit.solve(), box.crop(mask), grid)
    sources *= known

    shell = dilate(known, grid, radius_mm) & ~known
    mean = sphere_kernel(box.shape, grid, radius_mm, tapered_sphere)
    deep = erode(box.crop(mask), grid, radius_mm)
    # No sphere fits in a thin slab, and then the whole of it stands for the interior.
    usual = convolve(sources, mean)[deep if deep.any() else known].mean()
    # Conjugate gradients on the normal equations take LSQR's steps with half its transforms.
    mean_twice = np.square(mean)
    exterior, iterations = solve_symmetric(
        lambda exterior: convolve(exterior, mean_twice) * shell,
        (usual - convolve(sources, mean_twice)) * shell,
        tolerance,
        max_iterations,
    )
    unevenness = convolve(sources + exterior, mean) - usual
    local = convolve(sources + exterior, green)
    local = box.restore((local - local[known].mean()) * known / np.float32(radians_per_ppm))
    found: dict[str, float] = {"coil_degree": coil_degree, "iterations": iterations}
    findings: tuple[Finding, ...] = ()
    if not peel_mm and deep.any():
        surface, interior = (unevenness[part].std() for part in (known & ~deep, deep))
        found["surface_unevenness"] = ratio = float(surface / max(interior, 1e-12))
        if ratio > _MOST_UNEVENNESS:
            findings = (Finding("shaded-map", "from the surface", warning=_SURFACE_SHADES),)
    return Estimate(local, kept, field_weights(echoes, kept, grid), found, findings=findings)


def _sine_cosine_laplacian(phase: Volume, grid: Grid) -> tuple[Volume, Volume]:
    """``cos φ ∇² sin φ − sin φ ∇² cos φ`` by Fourier transform, and the kernel that undoes ∇²."""
    first, second, third = (np.square(2 * np.pi * k) for k in frequencies(phase.shape, grid))
    response = -(first + second + third)
    sine, cosine = np.sin(phase), np.cos(phase)
    laplacian = cosine * convolve(sine, response) - sine * convolve(cosine, response)
    response[0, 0, 0] = np.inf
    return laplacian, np.reciprocal(response)
