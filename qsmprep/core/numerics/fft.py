"""Single-precision real FFTs, and the box that volumes are cropped to for them."""

from dataclasses import dataclass
from math import ceil
from typing import Any, Self

import ducc0
import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.blocks import over_blocks
from qsmprep.core.numerics.boxes import extent
from qsmprep.core.numerics.threads import thread_count
from qsmprep.core.types import Grid, Mask, Shape, Spectrum, Volume

# Both axes of a few planes are transformed while those are in the cache. That takes two thirds
# of the time of one pass over the whole volume for each axis.
_VOXELS_AT_ONCE = 250_000


def forward(volume: Volume, out: Spectrum | None = None) -> Spectrum:
    """The half spectrum of a real volume."""
    half = (*volume.shape[:2], volume.shape[2] // 2 + 1)
    spectrum = np.empty(half, np.result_type(volume, np.complex64)) if out is None else out

    def transform(planes: slice) -> None:
        ducc0.fft.r2c(volume[planes], axes=(1, 2), out=spectrum[planes])

    over_blocks(transform, volume.shape, _VOXELS_AT_ONCE)
    return ducc0.fft.c2c(spectrum, axes=(0,), out=spectrum, nthreads=thread_count())


def inverse(spectrum: Spectrum, shape: Shape, out: Volume | None = None) -> Volume:
    """The real volume of a half spectrum, which is overwritten."""
    volume = np.empty(shape, spectrum.real.dtype) if out is None else out
    backward = {"forward": False, "inorm": 2}
    ducc0.fft.c2c(spectrum, axes=(0,), out=spectrum, nthreads=thread_count(), **backward)
    options = {"lastsize": shape[2], "allow_overwriting_input": True, **backward}

    def transform(planes: slice) -> None:
        ducc0.fft.c2r(spectrum[planes], axes=(1, 2), out=volume[planes], **options)

    over_blocks(transform, shape, _VOXELS_AT_ONCE)
    return volume


def convolve(volume: Volume, response: NDArray[Any]) -> Volume:
    """Periodic convolution with the filter whose half spectrum is ``response``."""
    spectrum = forward(volume)
    return inverse(filtered(spectrum, response, spectrum), volume.shape)


def filtered(spectrum: Spectrum, response: NDArray[Any], out: Spectrum | None = None) -> Spectrum:
    """The product of the two, on all threads."""
    product = np.empty_like(spectrum) if out is None else out
    whole = np.broadcast_to(response, spectrum.shape)
    over_blocks(lambda at: np.multiply(spectrum[at], whole[at], out=product[at]), spectrum.shape)
    return product


def frequencies(shape: Shape, grid: Grid) -> tuple[Volume, ...]:
    """Cycles per millimetre along each axis, shaped to broadcast over a half spectrum."""
    axes = [np.fft.fftfreq(n, size) for n, size in zip(shape, grid.voxel_mm, strict=True)]
    axes[2] = axes[2][: shape[2] // 2 + 1]
    return tuple(np.meshgrid(*(k.astype(np.float32) for k in axes), indexing="ij", sparse=True))


def fast_size(length: int) -> int:
    """The first even length from ``length`` on that transforms quickly."""
    return 2 * ducc0.fft.good_size(ceil(length / 2), True)


@dataclass(frozen=True)
class Box:
    """A mask's bounding box, padded to a fast FFT size. It may reach past the field of view."""

    shape: Shape
    full_shape: Shape
    in_full: tuple[slice, ...]
    in_box: tuple[slice, ...]

    @classmethod
    def around(cls, mask: Mask, grid: Grid, margin_mm: float, *, tight: bool = False) -> Self:
        """The box with at least ``margin_mm`` free on each side of the mask.

        A tight one may have a factor of 7 in its lengths, which is as quick for each voxel.
        """
        shape, in_full, in_box = [], [], []
        for span, length, size in zip(extent(mask), mask.shape, grid.voxel_mm, strict=True):
            width = span.stop - span.start
            least = width + 2 * ceil(margin_mm / size - 1e-3)
            padded = fast_size(least)
            if tight:
                padded = min(padded, 7 * fast_size(ceil(least / 7)))
            origin = span.start - (padded - width) // 2
            start, stop = max(origin, 0), min(origin + padded, length)
            shape.append(padded)
            in_full.append(slice(start, stop))
            in_box.append(slice(start - origin, stop - origin))
        return cls(tuple(shape), mask.shape, tuple(in_full), tuple(in_box))

    def crop(self, volume: NDArray[Any]) -> NDArray[Any]:
        """A copy of the volume in the box; 0 beyond the field of view."""
        cropped = np.zeros(self.shape, volume.dtype)
        cropped[self.in_box] = volume[self.in_full]
        return cropped

    def restore(self, cropped: NDArray[Any]) -> NDArray[Any]:
        """The cropped volume back on the full grid; 0 outside the box."""
        volume = np.zeros(self.full_shape, cropped.dtype)
        volume[self.in_full] = cropped[self.in_box]
        return volume
