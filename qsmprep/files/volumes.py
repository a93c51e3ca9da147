"""Several images on one grid, as the data of a step."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike, NDArray

from qsmprep.core.contrasts.magnitude import root_sum_of_squares
from qsmprep.core.types import Labels, Mask, Volume
from qsmprep.errors import InputError
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import ImageLike, load, load_mask, open_image, read_stored


def load_on(
    source: ImageLike, geometry: Geometry, role: str, dtype: DTypeLike = np.float32
) -> NDArray[Any]:
    """An image that must lie on the geometry's voxels, in whatever order it is stored."""
    own = open_image(source)[1]
    if not own.holds_same_voxels(geometry):
        differs = "shape" if sorted(own.shape) != sorted(geometry.shape) else "affine"
        raise InputError(
            f"{_named(source, role)} is not on the grid of the other images: its {differs} "
            f"differs ({own.shape} against {geometry.shape}). Resample it onto that grid."
        )
    return load_mask(source)[0] if np.dtype(dtype) == bool else load(source, dtype)[0]


def load_volume(
    source: ImageLike, geometry: Geometry, role: str, dtype: DTypeLike = np.float32
) -> NDArray[Any]:
    volume = load_on(source, geometry, role, dtype)
    if volume.ndim != 3:
        raise InputError(f"{_named(source, role)} has {len(volume)} volumes. Give a 3D image.")
    return volume


def load_step_data(geometry: Geometry, sources: Mapping[str, Any]) -> dict[str, Any]:
    """The images of a step by name. A voxel whose field is not finite leaves the mask."""
    data: dict[str, Any] = {"grid": geometry.grid, "affine": geometry.core_affine}
    for role, source in sources.items():
        if source is None:
            continue
        if role == "magnitude":
            listed = source if isinstance(source, list | tuple) else [source]
            volume = _combined_magnitude([load_on(echo, geometry, role) for echo in listed])
        else:
            dtype = {"mask": np.bool_, "labels": np.int32}.get(role, np.float32)
            volume = load_volume(source, geometry, role, dtype)
        if volume.dtype == np.float32 and not (finite := np.isfinite(volume)).all():
            volume = np.where(finite, volume, np.float32(0))
            if role == "field":
                data["finite"] = finite
        data[role] = volume
    if "finite" in data:
        data["mask"] = data["mask"] & data.pop("finite")
    if not data["mask"].any():
        raise InputError(
            f"{_named(sources['mask'], 'mask')} is empty. Give one that covers the object."
        )
    return data


def load_resampled_mask(source: ImageLike, geometry: Geometry) -> tuple[Mask, bool]:
    """A mask on the geometry's voxels, and whether it had to be resampled to get there."""
    mask, own = load_mask(source)
    if own.holds_same_voxels(geometry):
        return mask, False
    return resample(mask.astype(np.float32), own, geometry, order=1) >= 0.5, True


def load_masked(source: ImageLike, mask: ImageLike) -> tuple[Volume, Geometry]:
    """A map with NaN outside its mask."""
    values, geometry = load(source)
    return np.where(load_volume(mask, geometry, "mask", bool), values, np.float32("nan")), geometry


def load_labels(source: ImageLike, role: str = "atlas") -> tuple[Labels, Geometry]:
    """Any whole numbers, exactly: as int32, or as int64 where they need it."""
    image, geometry = open_image(source)
    values, slope, intercept = read_stored(image)
    is_whole = True
    if values.dtype.kind == "f" or (slope, intercept) != (1, 0):
        exact = np.nan_to_num(values * np.float64(slope) + intercept, posinf=0, neginf=0)
        values = np.rint(exact)
        is_whole = np.abs(exact - values).max(initial=0, where=values != 0) <= 1e-3
    largest = max(int(values.max()), -int(values.min()))
    if values.ndim != 3 or not is_whole or largest >= 2**63:
        raise InputError(
            f"{_named(source, role)} is no label image. Give one 3D volume of whole numbers; "
            "threshold probabilities, and resample labels with nearest-neighbour interpolation."
        )
    dtype = np.int32 if largest < 2**31 else np.int64
    return np.ascontiguousarray(geometry.to_core(values), dtype), geometry


def resample(volume: NDArray[Any], source: Geometry, target: Geometry, order: int) -> NDArray[Any]:
    """A core array on another grid, by the two affines; 0 outside its own field of view."""
    to_source = np.linalg.solve(source.core_affine, target.core_affine)
    return scipy.ndimage.affine_transform(
        volume, to_source, output_shape=target.core_shape, order=order, mode="grid-constant"
    )


def _combined_magnitude(images: Sequence[Volume]) -> Volume:
    if len(images) == 1 and images[0].ndim == 3:
        return images[0]
    return root_sum_of_squares(np.concatenate([v.reshape(-1, *v.shape[-3:]) for v in images]))


def _named(source: ImageLike, role: str) -> str:
    name = source if isinstance(source, str | PathLike) else source.get_filename()
    return f"The {role} {name}" if name else f"The {role} image"
