"""NIfTI images to core arrays and back."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from numpy.typing import DTypeLike, NDArray
from zlib_ng import zlib_ng

from qsmprep.core.types import Mask, Shape
from qsmprep.errors import InputError
from qsmprep.files.access import require_content
from qsmprep.files.geometry import Geometry
from qsmprep.files.prefetch import prefetch, prefetched

ImageLike = str | PathLike[str] | nib.Nifti1Image

MOST_VOXELS = 1024**3  # a whole head at 0.3 mm has about a third of this
MOST_VOLUMES = 128
VOXEL_RANGE_MM = (0.005, 50.0)
COILS_REMEDY = (
    "If an axis counts coils, save each coil in files of its own, with coil-N in their names "
    "(sub-01_coil-1_part-phase_MEGRE.nii.gz), and qsmprep combines them."
)
_BEST_GZIP_RATIO = 1032  # no deflate stream expands further
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_GZIP_WINDOW_BITS = 31  # zlib's code for a gzip wrapper, which it leaves undated
_CHUNK_BYTES = 1 << 22
_MOST_PREFETCHED_BYTES = 1 << 25  # a file; the memory for a larger scan must be checked first
_DAMAGE: tuple[Any, ...] = (
    ImageFileError,
    HeaderDataError,
    OSError,
    EOFError,
    ValueError,
    OverflowError,
    zlib.error,
    isal_zlib.error,
)


def open_image(source: ImageLike) -> tuple[nib.Nifti1Image, Geometry]:
    """The image with its header checked and no voxel read, and its geometry."""
    image: Any = source
    if isinstance(source, str | PathLike):
        require_content(Path(source))
        with _reading(str(source)):
            image = nib.load(source)
    if not isinstance(image, nib.Nifti1Pair):
        name = source if isinstance(source, str | PathLike) else f"A {type(source).__name__}"
        raise InputError(f"{name} is not a NIfTI image. Give a NIfTI file or a Nifti1Image.")
    _check_size(image)
    return image, _geometry(image)  # type: ignore[arg-type, return-value]


def image_name(image: nib.Nifti1Pair) -> str:
    """What to call an image in a message."""
    return image.get_filename() or f"The image of shape {image.shape}"


def volume_count(image: nib.Nifti1Pair) -> int:
    return prod(image.shape[3:])


def read_stored(image: nib.Nifti1Image) -> tuple[NDArray[Any], float, float]:
    """An opened image's values as stored, without trailing axes of length 1, and the slope and
    the intercept that its header asks for."""
    proxy: Any = image.dataobj
    count = volume_count(image)
    shape = image.shape[:3] + ((count,) if count > 1 else ())
    if not isinstance(proxy, ArrayProxy):
        return np.asarray(proxy).reshape(shape), 1.0, 0.0
    with _reading(image_name(image)):
        stored = prefetched(inflate_if_small, str(proxy.file_like))
        if stored is None:
            compressed = str(proxy.file_like).endswith(".gz")
            stored = _inflate(proxy) if compressed else np.asarray(proxy.get_unscaled())
    return stored.reshape(shape, order="F"), float(proxy.slope), float(proxy.inter)


def inflate_if_small(path: str) -> NDArray[Any] | None:
    """The part of ``read_stored`` that can be prefetched."""
    proxy: Any = open_image(path)[0].dataobj
    is_small = prod(proxy.shape) * proxy.dtype.itemsize <= _MOST_PREFETCHED_BYTES
    return _inflate(proxy) if is_small and path.endswith(".gz") else None


def load(source: ImageLike, dtype: DTypeLike = np.float32) -> tuple[NDArray[Any], Geometry]:
    """The voxels as a C-contiguous core array. An uncompressed RAS file is mapped, not read."""
    values, geometry = _core_values(source)
    return np.ascontiguousarray(values, dtype), geometry


def load_mask(source: ImageLike) -> tuple[Mask, Geometry]:
    """The voxels above 0. NaN counts as outside."""
    values, geometry = _core_values(source)
    if values.ndim > 3:
        raise InputError(
            f"{image_name(open_image(source)[0])} holds {len(values)} volumes, but a mask is one. "
            "Give a 3D image."
        )
    return np.ascontiguousarray(values > 0), geometry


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


def save_output(core: NDArray[Any], geometry: Geometry, path: str | PathLike[str]) -> str:
    """``save`` for a file that will be published as it is, so that its compression can begin."""
    file = save(core, geometry, path)
    prefetch(gzipped_file, file)
    return file


def gzipped_file(path: str) -> bytes:
    return gzipped(Path(path).read_bytes())


def gzipped(image: bytes) -> bytes:
    """Compressed so that equal images are equal files.

    ISA-L is faster, but now and then encodes the same input differently. Run-length coding
    searches no hash table, and does as well on noisy floats amid zeros. This gains 20% of the
    command over the gzip module (benchmarks/own_code.py).
    """
    packer = zlib_ng.compressobj(level=1, wbits=_GZIP_WINDOW_BITS, strategy=zlib_ng.Z_RLE)
    return packer.compress(image) + packer.flush()


def describe_shape(shape: Shape) -> str:
    return " × ".join(map(str, shape))


def _core_values(source: ImageLike) -> tuple[NDArray[Any], Geometry]:
    image, geometry = open_image(source)
    values, slope, intercept = read_stored(image)
    if (slope, intercept) != (1, 0):
        values = values * np.float64(slope) + intercept
    return geometry.to_core(values), geometry


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = " ".join(str(error).replace(name, "it").split())
        raise InputError(
            f"{name} is cut short, damaged or not NIfTI ({cause}). Copy or convert it again."
        ) from None


def _inflate(proxy: ArrayProxy) -> NDArray[Any]:
    # Gains 4% of the command over nibabel's reader (benchmarks/own_code.py).
    stored = np.empty(prod(proxy.shape), proxy.dtype)
    unfilled = memoryview(stored.view(np.uint8))  # type: ignore[arg-type]
    with igzip.open(proxy.file_like) as stream:
        stream.seek(proxy.offset)
        while unfilled and (count := stream.readinto(unfilled[:_CHUNK_BYTES])):
            unfilled = unfilled[count:]
        if unfilled:
            raise EOFError(f"the last {len(unfilled):,} bytes of its voxels are missing")
        stream.read(_CHUNK_BYTES)  # the checksum is verified at the end of the stream
    return stored


def _check_size(image: nib.Nifti1Pair) -> None:
    name, shape = image_name(image), tuple(map(int, image.shape))
    claim = f"{name} has the shape {describe_shape(shape)}"
    if len(shape) < 3 or min(shape) < 1 or sum(length > 1 for length in shape[3:]) > 1:
        remedy = "Give a 3D image, or a 4D one with a volume for each echo."
        raise InputError(f"{claim}. {remedy} {COILS_REMEDY if len(shape) > 4 else ''}".strip())
    if prod(shape[:3]) > MOST_VOXELS or prod(shape[3:]) > MOST_VOLUMES:
        raise InputError(
            f"{claim}, over the limit of {MOST_VOXELS:,} voxels a volume and {MOST_VOLUMES} "
            "volumes. If the header is damaged, convert the scan again; otherwise crop it."
        )
    proxy: Any = image.dataobj
    if proxy.dtype.kind not in "biuf":
        raise InputError(
            f"{name} holds values of type {proxy.dtype}, not real numbers. Save a complex image "
            "as two files, part-real and part-imag."
        )
    if isinstance(proxy, ArrayProxy) and isinstance(proxy.file_like, str):
        size = require_content(Path(proxy.file_like))
        needed = proxy.offset + prod(shape) * proxy.dtype.itemsize
        expansion = {".gz": _BEST_GZIP_RATIO, ".nii": 1}.get(Path(proxy.file_like).suffix)
        if expansion and needed > size * expansion:
            raise InputError(
                f"{claim}, which takes {needed:,} bytes; a file of {size:,} bytes cannot hold "
                "that. It is cut short or its header is damaged: copy or convert it again."
            )


def _geometry(image: nib.Nifti1Image) -> Geometry:
    name, header = image_name(image), image.header
    code = int(header["sform_code"]) or int(header["qform_code"])
    remedy = "Convert the scan again with dcm2niix, or set its true affine in the header."
    if not code or image.affine is None:
        raise InputError(
            f"{name} has neither a qform nor an sform, so the direction of B0 is unknown. {remedy}"
        )
    affine = np.array(image.affine, np.float64)
    affine[:3] *= _MM_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    voxel_mm = np.linalg.norm(affine[:3, :3], axis=0)
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine[:3, :3])) <= 0.1 * prod(voxel_mm):
        raise InputError(f"{name} has an affine that is singular or not finite. {remedy}")
    smallest, largest = VOXEL_RANGE_MM
    if voxel_mm.min() < smallest or voxel_mm.max() > largest:
        sizes = " × ".join(f"{size:.3g}" for size in voxel_mm)
        raise InputError(
            f"{name} has voxels of {sizes} mm, outside {smallest} to {largest:g} mm. "
            "Correct the header's affine or its units (xyzt_units)."
        )
    return Geometry(tuple(map(int, image.shape[:3])), affine, code)
