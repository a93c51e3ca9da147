"""What a scan's geometry says about B0, and what it costs the map."""

from typing import Any

import nibabel as nib
import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.files.geometry import Geometry

_SCANNER, _ALIGNED = 1, 2  # NIfTI's codes for an affine's target


def describe_geometry(
    geometry: Geometry, image: nib.Nifti1Image, metadata: dict[str, Any]
) -> list[Finding]:
    return [_b0_direction(geometry, image), *_slice_gaps(metadata)]


def _b0_direction(geometry: Geometry, image: nib.Nifti1Image) -> Finding:
    b0 = np.array(geometry.stored_b0)
    axis = int(np.abs(b0).argmax())
    tilt = float(np.degrees(np.arccos(min(abs(b0[axis]) / np.linalg.norm(b0), 1))))
    axes = geometry.affine[:3, :3] / np.linalg.norm(geometry.affine[:3, :3], axis=0)
    remedy = "A wrong direction distorts every value: use the images as they were converted."
    warning = None
    if geometry.space_code > _ALIGNED:
        warning = f"The affine leads to a template, whose z axis need not be B0. {remedy}"
    elif (apart := _degrees_from_qform(image, b0)) > 2:
        warning = (
            f"The sform, which was used, and the scanner's qform put B0 {apart:.0f}° apart. "
            f"{remedy}"
        )
    elif np.abs(axes.T @ axes - np.eye(3)).max() > 0.02:
        warning = f"The affine is sheared, and was treated as a rotation. {remedy}"
    evidence = {"in_voxel_axes": b0.tolist(), "tilt_degrees": round(tilt, 1)}
    return Finding("b0-direction", f"{tilt:.1f}° from voxel axis {'ijk'[axis]}", evidence, warning)


def _degrees_from_qform(image: nib.Nifti1Image, b0: np.ndarray) -> float:
    if image.header["qform_code"] != _SCANNER:
        return 0.0
    try:
        axes = image.header.get_qform()[:3, :3]
    except (ValueError, nib.spatialimages.HeaderDataError):
        return 0.0  # a broken qform beside a sound sform does no harm
    scanner_b0 = axes[2] / np.linalg.norm(axes, axis=0)
    return float(np.degrees(np.arccos(min(abs(scanner_b0 @ b0) / np.linalg.norm(b0), 1))))


def _slice_gaps(metadata: dict[str, Any]) -> list[Finding]:
    thickness, spacing = metadata.get("SliceThickness"), metadata.get("SpacingBetweenSlices")
    if not (thickness and spacing and spacing > 1.02 * thickness):
        return []
    warning = (
        f"Slices of {thickness:g} mm lie {spacing:g} mm apart. The field in the gaps is unknown, "
        "which biases small structures. A 3D sequence avoids this."
    )
    evidence = {"SliceThickness": thickness, "SpacingBetweenSlices": spacing}
    return [Finding("slice-gaps", f"{spacing - thickness:.2g} mm", evidence, warning)]
