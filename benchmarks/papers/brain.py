"""A head to build experiments from, and its scan. Axes run up, forward and to the right."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from benchmarks import head_phantom
from benchmarks.head_phantom import LABEL, TISSUES
from qsmprep.core.types import Echoes, Grid, Mask, Shape, Volume

FREQUENCY_MHZ = 3 * head_phantom.MHZ_PER_TESLA
COARSE = (76, 96, 80), (2.0, 2.0, 2.0)  # the shape and voxel size of every quick experiment
FINE = (160, 208, 176), (1.0, 1.0, 1.0)


@dataclass(frozen=True)
class Head:
    grid: Grid
    labels: np.ndarray
    brain: Mask
    chi: Volume  # of the whole head, with its bone and air

    def field_of(self, chi: Volume) -> Volume:
        """By the simulator's own dipole, not qsmprep's."""
        affine = np.diag([*self.grid.voxel_mm[::-1], 1])
        return np.ascontiguousarray(head_phantom.dipole_field(chi.T, affine, "edge").T)

    def shimmed(self, field: Volume) -> Volume:
        affine = np.diag([*self.grid.voxel_mm[::-1], 1])
        shimmed = head_phantom.shim(field.T, self.brain.T, affine)
        return np.ascontiguousarray(shimmed.T, np.float32)

    def magnitude(self, time_s: float) -> Volume:
        _, _, r2star, density = np.array(list(TISSUES.values()), np.float32).T
        return (density * np.exp(-r2star * np.float32(time_s)))[self.labels]

    def middle_of(self, tissue: str) -> tuple[int, ...]:
        """The voxel at the centre of a paired structure's right-hand half."""
        voxels = np.argwhere(self.labels == LABEL[tissue])
        return tuple(voxels[voxels[:, 2] > voxels[:, 2].mean()].mean(axis=0).round().astype(int))


@lru_cache(maxsize=1)
def make_head(shape: Shape, voxel_mm: tuple[float, ...], seed: int = 1) -> Head:
    rng = np.random.default_rng(seed)
    scan = replace(head_phantom.Scan(), shape=shape[::-1], voxel_mm=voxel_mm[::-1])
    labels, brain, _ = head_phantom.anatomy(scan, scan.shape, rng)
    chi_of = np.array([row[1] for row in TISSUES.values()], np.float32)
    chi_of[LABEL["cortex"] :] *= rng.uniform(0.85, 1.15, len(chi_of) - LABEL["cortex"])
    labels, brain = np.ascontiguousarray(labels.T), np.ascontiguousarray(brain.T)
    return Head(Grid(voxel_mm, (1.0, 0.0, 0.0)), labels, brain, chi_of[labels])


def radians(field: Volume, time_s: float) -> Volume:
    return field * np.float32(2 * np.pi * FREQUENCY_MHZ * time_s)


def scan(signals: list[np.ndarray], times_s: tuple[float, ...], snr: float = np.inf) -> Echoes:
    """Complex echoes as a scanner gives them: with noise, and wrapped."""
    signal = np.array(signals, np.complex64)
    if snr < np.inf:
        noise = np.random.default_rng(0).standard_normal((2, *signal.shape), np.float32)
        signal += (noise[0] + 1j * noise[1]) / np.float32(snr)
    return Echoes(np.abs(signal), np.angle(signal), times_s, FREQUENCY_MHZ)
