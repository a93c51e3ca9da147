"""NIfTI images to core arrays and back."""

from os import PathLike
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import DTypeLike, NDArray

from qsmprep.core.types import Mask
from qsmprep.files.geometry import Geometry

ImageLike = str | PathLike[str] | nib.Nifti1Image


def open_image(source: ImageLike) -> tuple[nib.Nifti1Image, Geometry]:
    """The image with its header checked and no voxel read, and its geometry."""
    image: Any = source if isinstance(source, nib.Nifti1Image) else nib.load(source)
    code = int(image.header["sform_code"]) or int(image.header["qform_code"])
    return image, Geometry(image.shape[:3], image.affine, code)


def load(source: ImageLike, dtype: DTypeLike = np.float32) -> tuple[NDArray[Any], Geometry]:
    """The voxels as a C-contiguous core array. An uncompressed RAS file is mapped, not read."""
    image, geometry = open_image(source)
    stored = np.asarray(image.dataobj)
    return np.ascontiguousarray(geometry.to_core(stored), dtype), geometry


def load_mask(source: ImageLike) -> tuple[Mask, Geometry]:
    return load(source, np.bool_)


def to_image(core: NDArray[Any], geometry: Geometry) -> nib.Nifti1Image:
    """A core array as an image on the geometry's own grid."""
    stored = geometry.to_stored(core.view(np.uint8) if core.dtype == bool else core)
    image = nib.Nifti1Image(stored, geometry.affine, dtype=stored.dtype)
    image.set_qform(geometry.affine, geometry.space_code or 1)
    image.set_sform(geometry.affine, geometry.space_code or 1)
    image.header.set_xyzt_units("mm", "sec")
    return image


def save(core: NDArray[Any], geometry: Geometry, path: str | PathLike[str]) -> str:
    """Write a working file, and return its absolute path."""
    to_image(core, geometry).to_filename(path)
    return str(Path(path).absolute())
