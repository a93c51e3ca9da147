"""Registration and resampling with ANTs, which is an optional dependency."""

import os
from collections.abc import Sequence
from contextlib import chdir
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.boxes import extent, widened
from qsmprep.core.regions import ranked
from qsmprep.core.types import Mask, Volume
from qsmprep.errors import InputError, SetupError
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import load, open_image, save
from qsmprep.files.volumes import load_volume

_BIAS_SIGMA_MM = 16.0
_MARGIN_MM = 8.0
_VOXELS_ACROSS = 60
_LEAST_WHOLE_SHARE = 0.6
_LEAST_DICE = 0.88


def require_ants() -> None:
    if find_spec("ants") is None or find_spec("h5py") is None:
        raise SetupError(
            "--output-spaces and --atlas need ANTs, which is not installed. In qsmprep's source "
            'folder run: pip install ".[registration]"   (or: pip install antspyx h5py)'
        )


def _ants() -> ModuleType:
    # ITK's threads sum in no fixed order, so only one thread repeats exactly.
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    # Some cluster file systems refuse HDF5's locks.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    import ants

    return ants


@dataclass(frozen=True)
class Brain:
    volume: Volume
    mask: Mask
    geometry: Geometry

    @classmethod
    def read(cls, image: str, mask: str | None) -> Self:
        """Without a mask, the image holds the brain alone."""
        geometry = open_image(image)[1]
        volume = np.nan_to_num(load_volume(image, geometry, "image"))
        return cls(
            volume, load_volume(mask, geometry, "mask", bool) if mask else volume > 0, geometry
        )

    @property
    def volume_mm3(self) -> float:
        return float(np.count_nonzero(self.mask) * np.prod(self.geometry.grid.voxel_mm))

    def is_part_of(self, whole: Self) -> bool:
        """Whether the field of view leaves out much of the brain."""
        faces = [self.mask.take(end, axis) for axis in range(3) for end in (0, -1)]
        is_cut = any(face.mean() > 0.05 for face in faces)
        return is_cut and self.volume_mm3 < _LEAST_WHOLE_SHARE * whole.volume_mm3

    def save_coarse(self, path: Path, voxel_mm: float, *, flatten: bool) -> None:
        """Write the brain alone, cropped; ``flatten`` divides out the coil's profile."""
        from scipy import ndimage

        sizes = np.array(self.geometry.grid.voxel_mm)
        steps = np.maximum(1, np.round(voxel_mm / sizes)).astype(int)
        box = widened(extent(self.mask), _MARGIN_MM, sizes, self.mask.shape)
        if steps.max() == 1:  # nitransforms fails on a warp that covers part of the same grid
            box = tuple(slice(0, length) for length in self.mask.shape)
        coarse = tuple(slice(None, None, step) for step in steps)
        brain, share = (
            ndimage.gaussian_filter(image * self.mask[box], 0.35 * steps * (steps > 1))[coarse]
            for image in (self.volume[box], np.float32(1))
        )
        if flatten:
            sigma = _BIAS_SIGMA_MM / (sizes * steps)
            level, weight = (ndimage.gaussian_filter(image, sigma) for image in (brain, share))
            brain = np.divide(brain * weight, level, out=np.zeros_like(brain), where=level > 0)
        brain = np.clip(brain, 0, np.percentile(brain[share > 0.5], 99.5))
        to_fine = np.diag([*steps, 1.0])
        to_fine[:3, 3] = [span.start for span in box]
        affine = (self.geometry.core_affine @ to_fine)[:, [2, 1, 0, 3]]
        save(brain.astype(np.float32), Geometry(brain.shape[::-1], affine), path)


@dataclass(frozen=True)
class Alignment:
    forward: Path
    inverse: Path
    dice: float  # of the two brains, within the moving image's field of view

    @property
    def is_doubtful(self) -> bool:
        return self.dice < _LEAST_DICE


def align(moving: Brain, fixed: Brain, folder: Path, *, nonlinear: bool) -> Alignment:
    """Register to a template, or rigidly to another image of the same head."""
    is_slab = moving.is_part_of(fixed)
    if is_slab and nonlinear:
        raise InputError(
            "The scan holds too little of the brain to be registered to a template by itself. "
            "Add the subject's T1w image to the dataset, or a segmentation with --derivatives."
        )
    # About 2 mm for a human brain, and as many voxels for a brain of any other size.
    voxel_mm = fixed.volume_mm3 ** (1 / 3) / _VOXELS_ACROSS
    moving.save_coarse(folder / "moving.nii", voxel_mm, flatten=True)
    fixed.save_coarse(folder / "fixed.nii", voxel_mm, flatten=not nonlinear)
    # A slab's centre of mass is not the brain's, but its header is right within a session.
    forward, inverse = _register(folder, nonlinear=nonlinear, from_headers=is_slab)
    (own, own_geometry), (other, other_geometry) = (
        load(folder / name) for name in ("moving.nii", "fixed.nii")
    )
    other = transform(other, other_geometry, own_geometry, [str(inverse)], folder)
    first, second = (
        image > 0.3 * np.median(image[image > 0] if image.any() else 1) for image in (own, other)
    )
    dice = 2 * (first & second).sum() / (first.sum() + second.sum())
    return Alignment(forward, inverse, float(dice))


def _register(folder: Path, *, nonlinear: bool, from_headers: bool) -> tuple[Path, Path]:
    """Align ``moving.nii`` to ``fixed.nii`` in a folder; return the transform and its inverse.

    Mutual information serves for any pair of contrasts. The start is the headers' alignment,
    or else that of the centres of mass.
    """

    def stage(transform: str, sampling: str, iterations: Sequence[int]) -> list[str]:
        return [
            *("--transform", transform, "--metric", f"MI[fixed.nii,moving.nii,1,32{sampling}]"),
            *("--convergence", f"[{'x'.join(map(str, iterations))},1e-6,10]"),
            *("--shrink-factors", "4x2x1", "--smoothing-sigmas", "2x1x0vox"),
        ]

    # Names are relative because ANTs cannot take a comma or a bracket in a path.
    arguments = ["-d", "3", "--float", "1", "--random-seed", "1", "--output", "ants"]
    if not from_headers:
        arguments += ["--initial-moving-transform", "[fixed.nii,moving.nii,1]"]
    arguments += stage("Rigid[0.1]", ",Regular,0.3", (200, 100, 0 if nonlinear else 50))
    if nonlinear:
        # At the finest level the affine step would take a sixth of the time, for what SyN redoes.
        arguments += stage("Affine[0.1]", ",Regular,0.3", (200, 100, 0))
        # Each of the finest iterations costs as much as the refinement of the labels.
        arguments += stage("SyN[0.15,3,0]", "", (40, 30, 6))
        arguments += ["--write-composite-transform", "1"]
    ants = _ants()
    with chdir(folder):
        try:
            ants.registration(arguments, None)
        except RuntimeError:
            raise InputError(
                "ANTs could not align the images. Check the brain mask in the report, and that "
                "the headers have the right orientation."
            ) from None
        if nonlinear:
            return (
                _without_dates(folder / "antsComposite.h5", folder / "forward.h5"),
                _without_dates(folder / "antsInverseComposite.h5", folder / "inverse.h5"),
            )
        rigid = ants.read_transform("ants0GenericAffine.mat")
        ants.write_transform(rigid, "forward.txt")
        ants.write_transform(rigid.invert(), "inverse.txt")
        # Importing ANTs keeps this frame alive, and its bindings report what is left at exit.
        del rigid
    return folder / "forward.txt", folder / "inverse.txt"


def _without_dates(source: Path, target: Path) -> Path:
    """ITK stamps each HDF5 dataset with the time, so that equal transforms differ as files."""
    import h5py

    with h5py.File(source) as old, h5py.File(target, "w") as new:

        def copy(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset):
                new.create_dataset(name, data=item[()], dtype=item.dtype, track_times=False)

        old.visititems(copy)
    source.unlink()
    return target


def transform(
    volume: NDArray[Any], source: Geometry, target: Geometry, files: Sequence[str], folder: Path
) -> NDArray[Any]:
    """A core array carried through transforms, listed in the order in which they move it.

    Whole numbers go by the nearest neighbour, others linearly; beyond the source lies 0.
    """
    ants, is_labels = _ants(), volume.dtype.kind != "f"
    if is_labels:  # ANTs works in floats, which round large labels
        volume, indices = ranked(volume)
    with chdir(folder):
        links = [Path(f"step{n}{Path(file).suffix}") for n, file in enumerate(files)]
        for link, file in zip(links, files, strict=True):
            link.unlink(missing_ok=True)
            link.symlink_to(file)
        save(volume.astype(np.float32), source, "source.nii")
        save(np.zeros(target.core_shape, np.uint8), target, "target.nii")
        arguments = ["-d", "3", "-i", "source.nii", "-r", "target.nii", "-o", "moved.nii"]
        arguments += ["--float", "1", "-n", "NearestNeighbor" if is_labels else "Linear"]
        arguments += [word for link in reversed(links) for word in ("-t", str(link))]
        if ants.internal.get_lib_fn("antsApplyTransforms")(arguments):
            raise InputError(
                f"ANTs could not apply {' and '.join(files)}. Check that each is a whole ITK "
                "transform, or leave its folder out of --derivatives."
            )
        moved = load("moved.nii", np.float32)[0]
        for scratch in (*links, *map(Path, ("source.nii", "target.nii", "moved.nii"))):
            scratch.unlink()
    return indices[moved.astype(np.int32)] if is_labels else moved
