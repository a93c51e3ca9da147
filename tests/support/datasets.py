"""A procedural head that takes a tenth of a second to simulate, and a writer of BIDS datasets."""

import json
from dataclasses import dataclass, replace
from functools import cache

import nibabel as nib
import numpy as np
from scipy import fft, ndimage

from qsmprep.core.types import Echoes, Grid

FREQUENCY_MHZ = 123.25


@dataclass(frozen=True, eq=False)
class Head:
    """Arrays are stored as (right, forward, up), echoes first. They are shared: never write."""

    signal: np.ndarray
    affine: np.ndarray
    times_s: tuple[float, ...]
    brain: np.ndarray
    chi: np.ndarray  # ppm
    field: np.ndarray  # ppm

    def times(self, factor):
        """The head with its complex signal multiplied."""
        return replace(self, signal=(self.signal * factor).astype(np.complex64))

    @property
    def grid(self):
        return Grid(tuple(np.diag(self.affine)[2::-1].tolist()), (1.0, 0.0, 0.0))

    @property
    def mask(self):
        """The brain in the core's order."""
        return np.ascontiguousarray(self.brain.T)

    def echoes(self):
        """Fresh arrays in the core's order."""
        core = np.ascontiguousarray(self.signal.transpose(0, 3, 2, 1))
        return Echoes(np.abs(core), np.angle(core), self.times_s, FREQUENCY_MHZ)


def smooth_noise(rng, shape, sigma_voxels):
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), sigma_voxels, mode="wrap")
    return noise / noise.std()


def dipole_field(chi):
    """For cubic voxels, and B0 along the last axis."""
    padded = [fft.next_fast_len(n * 3 // 2, True) for n in chi.shape]
    kx, ky = (fft.fftfreq(n) for n in padded[:2])
    kz = fft.rfftfreq(padded[2])
    kernel = 1 / 3 - kz**2 / (kx[:, None, None] ** 2 + ky[:, None] ** 2 + kz**2 + 1e-20)
    kernel[0, 0, 0] = 0
    field = fft.irfftn(fft.rfftn(chi.astype(np.float32), padded) * kernel, padded)
    return field[tuple(map(slice, chi.shape))]


@cache
def small_head(
    seed=0,
    times_s=(0.005, 0.011, 0.017),
    *,
    shape=(48, 56, 46),
    voxel_mm=3.5,
    snr=80.0,
    background=True,
    calcified=False,
):
    """Scalp, skull and a brain with ventricles, nuclei and veins, above a pocket of air.

    Without ``background`` there is neither a field from outside the brain nor a coil phase.
    """
    rng = np.random.default_rng(seed)
    axes = [(np.arange(n) - (n - 1) / 2) * voxel_mm for n in shape]
    x, y, z = np.meshgrid(*axes, indexing="ij", sparse=True)

    def ellipsoid(centre, radii):
        return sum(((p - c) / r) ** 2 for p, c, r in zip((x, y, z), centre, radii, strict=True)) < 1

    radii = np.array([60, 74, 56])
    brain, skull, head = (ellipsoid((0, 0, 0), radii + gap) for gap in (0, 8, 15))
    density = np.select([brain, skull, head], [1.0, 0.05, 0.8], 0.0)
    density *= 1 + 0.04 * smooth_noise(np.random.default_rng(seed + 1000), shape, 1.5)
    r2star = np.where(brain, 20 + smooth_noise(rng, shape, 1), 40.0)
    chi = 0.008 * (smooth_noise(rng, shape, 0.7) + smooth_noise(rng, shape, 2)) * brain

    def paint(region, chi_ppm, rate, signal):
        inside = region & brain
        chi[inside], r2star[inside], density[inside] = chi_ppm, rate, signal

    for side in (-1, 1):
        paint(ellipsoid((9 * side, 2, 16), (5, 20, 6)), 0.0, 4, 0.7)
        paint(ellipsoid((22 * side, 4, -4), (7, 13, 8)), 0.12, 36, 1)
    for _ in range(60):
        start, step = rng.uniform(-0.8, 0.8, 3) * radii, rng.standard_normal(3) * 6
        points = (start + np.linspace(0, 1, 12)[:, None] * step) / voxel_mm + np.divide(shape, 2)
        vein = np.zeros(shape, bool)
        vein[tuple(np.clip(points, 0, np.subtract(shape, 1)).astype(int).T)] = True
        paint(vein, 0.12, 40, 0.95)
    if calcified:
        paint(ellipsoid((-20, 25, 20), (7, 7, 7)), -1.5, 200, 0.5)

    field, coil_phase = dipole_field(chi), 0.0
    if background:
        field += dipole_field(9.0 * ellipsoid((0, 55, -66), (16, 14, 10)) - 0.6 * head)
        field += 0.002 * x + 2e-5 * y * z
        coil_phase = 0.7 + 0.008 * y - 1e-4 * x * z
    times = np.reshape(times_s, (-1, 1, 1, 1))
    phase = coil_phase + 2 * np.pi * FREQUENCY_MHZ * times * field
    signal = density * np.exp(-r2star * times + 1j * phase)
    signal += (rng.standard_normal(signal.shape) + 1j * rng.standard_normal(signal.shape)) / snr
    affine = np.diag([voxel_mm] * 3 + [1.0])
    affine[:3, 3] = [axis[0] for axis in axes]
    return Head((1000 * signal).astype(np.complex64), affine, times_s, brain, chi, field)


def siemens_counts(radians):
    return ((np.rint(radians * 2048 / np.pi) + 2048) % 4096 * 2 - 4096).astype(np.int16)


def write_image(path, values, affine, *, slope=None, intercept=0.0, kind=nib.Nifti1Image):
    """Store the values as they are, and the given scaling in the header."""
    image = kind(values, affine, dtype=values.dtype)
    image.set_qform(affine, 1)
    image.set_sform(affine, 1)
    image.header.set_xyzt_units("mm", "sec")
    if slope is not None:
        image.header.set_slope_inter(slope, intercept)
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return path


def write_scan(
    root,
    head=None,
    name="sub-01",
    *,
    folder="anat",
    suffix="MEGRE",
    ending=".nii",
    parts=("mag", "phase"),
    encode=siemens_counts,
    sidecar=None,
):
    """Add one acquisition, like ``sub-01_ses-a_run-1``, and return its images.

    ``sidecar`` adds keys; a value of None removes one.
    """
    head = head or small_head()
    levels = [piece for piece in name.split("_") if piece.startswith(("sub-", "ses-"))]
    makers = {
        "mag": np.abs,
        "phase": lambda signal: encode(np.angle(signal)),
        "real": np.real,
        "imag": np.imag,
    }
    paths = []
    for echo, (time, signal) in enumerate(zip(head.times_s, head.signal, strict=True), 1):
        keys = {
            "Manufacturer": "Siemens",
            "MagneticFieldStrength": 3,
            "ImagingFrequency": FREQUENCY_MHZ,
            "EchoTime": time,
            **(sidecar or {}),
        }
        for part in parts:
            stem = f"{name}_echo-{echo}_part-{part}_{suffix}"
            path = root.joinpath(*levels, folder, stem + ending)
            paths.append(write_image(path, makers[part](signal), head.affine))
            content = {key: value for key, value in keys.items() if value is not None}
            path.with_name(f"{stem}.json").write_text(json.dumps(content, indent=2))
    description = {"Name": "Simulated head", "BIDSVersion": "1.10.0"}
    (root / "dataset_description.json").write_text(json.dumps(description))
    return paths


def write_dataset(root, names=("sub-01",), **options):
    """A dataset with another head for each name; the options are those of ``write_scan``."""
    for seed, name in enumerate(names):
        write_scan(root, small_head(seed), name, **options)
    return root


def edit_sidecar(image_path, **keys):
    """Set keys in an image's sidecar; a value of None removes one."""
    path = image_path.with_name(image_path.name.partition(".")[0] + ".json")
    content = {**json.loads(path.read_text()), **keys}
    path.write_text(json.dumps({key: value for key, value in content.items() if value is not None}))


def high_passed(head, *, sigma_mm=None, window=None):
    """A homodyne filter: by a Gaussian in 3D, or slice by slice by a Hann window that covers
    this share of k-space."""
    if sigma_mm:
        low = ndimage.gaussian_filter(head.signal, sigma_mm / head.affine[0, 0], axes=(1, 2, 3))
    else:
        kx, ky = (np.clip(fft.fftfreq(n) / window, -0.5, 0.5) for n in head.signal.shape[1:3])
        hann = np.outer(np.cos(np.pi * kx), np.cos(np.pi * ky))[..., None] ** 2
        low = fft.ifft2(fft.fft2(head.signal, axes=(1, 2)) * hann, axes=(1, 2))
    return head.times(np.exp(-1j * np.angle(low)))
