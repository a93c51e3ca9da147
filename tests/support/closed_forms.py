"""Fields of simple bodies, from magnetostatics rather than from a Fourier kernel."""

import numpy as np


def positions_mm(shape, grid, centre_mm=(0, 0, 0)):
    """Each voxel's position, from a point given relative to the middle of the volume."""
    axes = [
        (np.arange(n) - n // 2) * size - centre
        for n, size, centre in zip(shape, grid.voxel_mm, centre_mm, strict=True)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"))


def ball(shape, grid, radius_mm, centre_mm=(0, 0, 0)):
    return np.linalg.norm(positions_mm(shape, grid, centre_mm), axis=0) <= radius_mm


def sphere_field(shape, grid, radius_mm, chi_ppm, centre_mm=(0, 0, 0)):
    """A uniform sphere: a point dipole outside, and 0 inside after the Lorentz correction."""
    position = positions_mm(shape, grid, centre_mm)
    distance = np.maximum(np.linalg.norm(position, axis=0), 1e-9)
    cosine = np.tensordot(grid.b0, position, 1) / distance
    outside = chi_ppm / 3 * (radius_mm / distance) ** 3 * (3 * cosine**2 - 1)
    return np.where(distance > radius_mm, outside, 0).astype(np.float32)


def cylinder_field(shape, grid, radius_mm, chi_ppm, axis):
    """An endless cylinder along an array axis: its field, and the voxels inside it."""
    position = positions_mm(shape, grid)
    position[axis] = 0
    distance = np.maximum(np.linalg.norm(position, axis=0), 1e-9)
    along = grid.b0[axis] ** 2
    across = (np.tensordot(grid.b0, position, 1) / distance) ** 2
    outside = chi_ppm / 2 * (radius_mm / distance) ** 2 * (2 * across - (1 - along))
    inside = distance <= radius_mm
    return np.where(inside, chi_ppm / 6 * (3 * along - 1), outside).astype(np.float32), inside
