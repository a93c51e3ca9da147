"""Where a field map cannot be believed, and what to put there."""

import numpy as np

from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.smoothing import Lattice, centres_mm
from qsmprep.core.numerics.threads import over_slabs
from qsmprep.core.types import Grid, Mask, Volume

_FILL_SIGMA_MM = 5.0
_FILL_SWEEPS = 40


@kernel
def _steepest(start: int, stop: int, field: Volume, known: Mask, out: Volume) -> None:
    planes, rows, columns = field.shape
    for plane in range(start, stop):
        for row in range(rows):
            for side in range(6):
                axis, shift = side // 2, 1 - 2 * (side % 2)
                to_plane, to_row = plane + shift * (axis == 0), row + shift * (axis == 1)
                if not (0 <= to_plane < planes and 0 <= to_row < rows):
                    continue
                first, last = int(side == 5), columns - int(side == 4)
                offset = shift * (axis == 2)
                here, total = field[plane, row, first:last], out[plane, row, first:last]
                there = field[to_plane, to_row, first + offset : last + offset]
                counts = known[to_plane, to_row, first + offset : last + offset]
                for index in range(here.size):
                    step = abs(there[index] - here[index]) * np.float32(counts[index])
                    total[index] = step if step > total[index] else total[index]


def steepest_step(field: Volume, known: Mask) -> Volume:
    """The largest difference between each voxel and a known one of its six neighbours."""
    steps = np.zeros(field.shape, np.float32)
    over_slabs(_steepest, len(field), field, known, steps)
    return steps


def fill_gaps(field: Volume, known: Mask, gaps: Mask, grid: Grid) -> None:
    """Continue the known field smoothly into the gaps, in place.

    Each voxel of a gap relaxes to the mean of its neighbours, so the filling holds no source.
    """
    where = np.flatnonzero(gaps)
    if where.size == 0:
        return
    lattice = Lattice(centres_mm(field.shape, grid.voxel_mm), _FILL_SIGMA_MM)
    total, support = lattice.gather_blocks(
        lambda at: [field[at] * known[at], known[at].astype("f4")]
    )
    values = field.reshape(-1)
    values[where] = lattice.spread(total / (support + np.float32(1e-12))).ravel()[where]

    position = np.array(np.unravel_index(where, field.shape))
    sides = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    neighbours = np.stack(
        [np.ravel_multi_index(tuple(position + s[:, None]), field.shape, "clip") for s in sides]
    )
    pull = (known | gaps).ravel()[neighbours] / np.square(grid.voxel_mm * 2)[:, None] + 1e-12
    pull = (pull / pull.sum(axis=0)).astype(np.float32)
    for _ in range(_FILL_SWEEPS):
        values[where] = (pull * values[neighbours]).sum(axis=0)
