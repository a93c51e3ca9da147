"""The public functions that start from a scan's echoes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from nibabel import Nifti1Image

from qsmprep.api.choices import MethodChoice, step_for, warn_caller
from qsmprep.core.checks.sign import decide_sign
from qsmprep.core.masking.plausibility import judge_mask
from qsmprep.core.physics import MHZ_PER_TESLA
from qsmprep.errors import SetupError
from qsmprep.files.images import ImageLike, to_image
from qsmprep.files.volumes import load_step_data
from qsmprep.methods.recipe import PhaseSign
from qsmprep.methods.rows import full_parameters
from qsmprep.methods.steps import run_step
from qsmprep.scans.reading import Images, Reading, read_images
from qsmprep.scans.slices import slices_of


def map_field(
    magnitudes: Images,
    phases: Images,
    echo_times: float | Sequence[float],
    field_strength: float,
    mask: ImageLike,
    *,
    method: MethodChoice = "default",
    phase_sign: PhaseSign = "auto",
    exclusions: bool = True,
    **parameters: Any,
) -> tuple[Nifti1Image, Nifti1Image]:
    """Unwrap the phase and fit the total field to the echoes.

    Parameters
    ----------
    magnitudes, phases : image, path, or a list of them
        One 3D image an echo, or one 4D image each. The phase may have any scale that scanners
        write.
    echo_times : float or list of float
        In seconds, in the order of the images.
    field_strength : float
        In tesla. For an exact scale, give the imaging frequency in MHz divided by 42.577478.
    mask : image or path
        The brain, on the same grid.
    method : str or callable
        A step of the stage ``unwrap``, such as ``"laplacian"``. Or a function of your own, as
        described under `qsmprep.plugins.Step`.
    phase_sign : {"auto", "+1", "-1"}
        What the phase is multiplied by. ``"auto"`` reads it from veins and iron, so set it for
        anything but a brain.
    exclusions : bool
        If false, no voxel is left out for metal, rough tissue or an unreliable surface.
    **parameters
        Those of the step.

    Returns
    -------
    field : nibabel.Nifti1Image
        The total field in ppm, and 0 where it has no value, as round metal.
    weights : nibabel.Nifti1Image
        Proportional to 1 / the field's noise.

    Raises
    ------
    InputError
        If the images do not make a usable scan.
    SetupError
        If the method, a parameter or the sign is unknown or out of range.

    Warns
    -----
    UserWarning
        For each fault of the scan that the command would report.

    References
    ----------
    Abdul-Rahman HS, Gdeisat MA, Burton DR, et al. Applied Optics 2007;46:6623.

    Bilgic B, Costagli M, Chan KS, et al. Magnetic Resonance in Medicine 2024;91:1834.
    """
    step = step_for(method, "unwrap", ["echoes"])
    if phase_sign not in ("auto", "+1", "-1"):
        raise SetupError(f"phase_sign is {phase_sign!r}; make it 'auto', '+1' or '-1'.")
    reading = _read(magnitudes, phases, echo_times, field_strength)
    echoes, geometry = reading.echoes, reading.geometry
    data = load_step_data(geometry, {"mask": mask})
    of_mask = judge_mask(data["mask"], geometry.grid, echoes.magnitude[0], is_brain=False)
    sign, of_sign = decide_sign(echoes, data["mask"], geometry.grid, None, phase_sign)
    data["echoes"] = echoes if sign > 0 else replace(echoes, phase=-echoes.phase)
    total = run_step(step, data, parameters, exclusions={"enabled": exclusions})
    warn_caller([*reading.findings, *of_mask, of_sign, *total.findings])
    assert total.weights is not None
    return to_image(total.values, geometry), to_image(total.weights, geometry)


def map_r2star(
    magnitudes: Images,
    phases: Images,
    echo_times: Sequence[float],
    field_strength: float,
    mask: ImageLike,
    *,
    slice_thickness: float | None = None,
    **parameters: Any,
) -> Nifti1Image:
    """Fit the rate of decay R2*, allowing for the noise floor and for the field's gradient.

    Parameters
    ----------
    magnitudes, phases : image, path, or a list of them
        As for `map_field`, with two or more echoes. The phase gives the field's gradient, and its
        sign does not matter.
    echo_times : list of float
        In seconds, in the order of the images.
    field_strength : float
        In tesla.
    mask : image or path
        Where to fit, on the same grid.
    slice_thickness : float, optional
        In mm, for a 2D scan only. Without it the scan is taken to be 3D.
    **parameters
        Those of the step ``r2star``, such as ``correct_dephasing=False``.

    Returns
    -------
    nibabel.Nifti1Image
        R2* in 1/s, and 0 where it has no value.

    Raises
    ------
    InputError
        If the images do not make a usable scan, or there is one echo.
    SetupError
        If a parameter is unknown or out of range.

    References
    ----------
    Miller AJ, Joseph PM. Magnetic Resonance Imaging 1993;11:1051.

    Fernández-Seara MA, Wehrli FW. Magnetic Resonance in Medicine 2000.
    """
    full_parameters("r2star", parameters)
    if slice_thickness is not None and not slice_thickness > 0:
        raise SetupError(f"slice_thickness is {slice_thickness}; give it in mm, above 0.")
    reading = _read(magnitudes, phases, echo_times, field_strength)
    geometry = reading.geometry
    data = load_step_data(geometry, {"mask": mask}) | {"echoes": reading.echoes}
    kind = "3D" if slice_thickness is None else "2D"
    slices = slices_of({"MRAcquisitionType": kind, "SliceThickness": slice_thickness}, geometry)
    fitted = run_step("r2star", data | {"slices": slices}, parameters)
    warn_caller([*reading.findings, *fitted.findings])
    return to_image(fitted.values, geometry)


def _read(
    magnitudes: Images, phases: Images, echo_times: float | Sequence[float], tesla: float
) -> Reading:
    times_s = np.atleast_1d(echo_times).astype(float).tolist()
    return read_images(magnitudes, phases, times_s, tesla * MHZ_PER_TESLA)
