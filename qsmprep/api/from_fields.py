"""The public functions that start from a field."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nibabel import Nifti1Image

from qsmprep.api.choices import MethodChoice, step_for, warn_caller
from qsmprep.core.findings import Finding
from qsmprep.core.reference import subtract_reference
from qsmprep.core.types import Estimate
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import ImageLike, open_image, to_image
from qsmprep.files.volumes import load_step_data
from qsmprep.methods.declarations import Stage
from qsmprep.methods.steps import run_step
from qsmprep.scans.reading import Images

_MOST_SPREAD_PPM = 1.5  # a shimmed head stays far below; beyond, suspect Hz or rad/s


def remove_background(
    field: ImageLike,
    mask: ImageLike,
    method: MethodChoice = "vsharp",
    *,
    weights: ImageLike | None = None,
    exclusions: bool = True,
    **parameters: Any,
) -> tuple[Nifti1Image, Nifti1Image]:
    """Remove the field of the sources outside the mask.

    Parameters
    ----------
    field : image or path
        The total field in ppm.
    mask : image or path
        The brain, on the same grid.
    method : str or callable
        A step of the stage ``background`` that starts from a field, such as ``"pdf"``.
        Or a function of your own, as described under `qsmprep.plugins.Step`.
    weights : image or path, optional
        From `map_field`. They mark the voxels whose field is unreliable.
    exclusions : bool
        If false, no voxel is left out for metal, rough tissue or an unreliable surface.
    **parameters
        Those of the step.

    Returns
    -------
    local : nibabel.Nifti1Image
        The local field in ppm.
    mask : nibabel.Nifti1Image
        Where it has a value. Give this mask, and not the brain's, to `invert`.

    Raises
    ------
    InputError
        If the images are not on one grid, or the mask is empty.
    SetupError
        If the method or a parameter is unknown or out of range.

    References
    ----------
    Schweser F, Deistung A, Lehr BW, Reichenbach JR. NeuroImage 2011;54:2789.

    Wu B, Li W, Guidon A, Liu C. Magnetic Resonance in Medicine 2012;67:137.
    """
    sources = {"field": field, "mask": mask, "weights": weights}
    local, geometry = _run_on_field(method, "background", sources, parameters, exclusions)
    warn_caller(local.findings)
    return to_image(local.values, geometry), to_image(local.mask, geometry)


def invert(
    local: ImageLike,
    mask: ImageLike,
    *,
    magnitude: Images | None = None,
    weights: ImageLike | None = None,
    r2star: ImageLike | None = None,
    method: MethodChoice = "default",
    **parameters: Any,
) -> Nifti1Image:
    """Find the susceptibility that explains a local field.

    Parameters
    ----------
    local : image or path
        The local field in ppm. Its affine gives the voxel size, and B0 is that space's z axis.
    mask : image or path
        Where the field has a value, from `remove_background`.
    magnitude : image, path, or a list of them, optional
        One image or all echoes, for the steps that take edges from it.
    weights : image or path, optional
        From `map_field`.
    r2star : image or path, optional
        In 1/s, from `map_r2star`, for the steps that take edges from it.
    method : str or callable
        A step of the stage ``inversion`` that starts from a field, such as ``"medi"``.
        Or a function of your own, as described under `qsmprep.plugins.Step`.
    **parameters
        Those of the step.

    Returns
    -------
    nibabel.Nifti1Image
        Susceptibility in ppm, with a mean of 0 over the mask, and 0 outside it.

    Raises
    ------
    InputError
        If the images are not on one grid, or the mask is empty.
    SetupError
        If the method or a parameter is unknown or out of range.

    References
    ----------
    Milovic C, Bilgic B, Zhao B, et al. Magnetic Resonance in Medicine 2019;81:1399.
    """
    sources = {
        "field": local,
        "mask": mask,
        "weights": weights,
        "magnitude": magnitude,
        "r2star": r2star,
    }
    chi, geometry = _run_on_field(method, "inversion", sources, parameters)
    warn_caller(chi.findings)
    return to_image(subtract_reference(chi.values, chi.mask, chi.mask)[0], geometry)


def _run_on_field(
    method: MethodChoice,
    stage: Stage,
    sources: Mapping[str, Any],
    parameters: Mapping[str, Any],
    exclusions: bool = True,
) -> tuple[Estimate, Geometry]:
    step, geometry = step_for(method, stage, sources), open_image(sources["field"])[1]
    data = load_step_data(geometry, sources)
    estimate = run_step(step, data, parameters, exclusions={"enabled": exclusions})
    if (spread := data["field"][data["mask"]].std()) > _MOST_SPREAD_PPM:
        warning = (
            f"The field's spread of {spread:.3g} is too large for ppm. If it is in Hz, divide it "
            "by the imaging frequency in MHz."
        )
        units = Finding("field-units", "in doubt", warning=warning)
        estimate = replace(estimate, findings=(units, *estimate.findings))
    return estimate, geometry
