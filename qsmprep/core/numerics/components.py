"""The connected pieces of a mask, and the holes in it."""

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.types import Mask

Indices = NDArray[np.int64]


@kernel
def _join(starts: Indices, stops: Indices, stride: int, parents: Indices) -> None:
    """Unite each run with those that lie ``stride`` voxels before it, then point all at roots."""
    earlier = 0
    for run in range(starts.size):
        while stops[earlier] <= starts[run] - stride:
            earlier += 1
        other = earlier
        while starts[other] < stops[run] - stride:
            first, second = run, other
            while parents[first] != parents[second]:  # Rem's algorithm
                if parents[first] < parents[second]:
                    first, second = second, first
                above = parents[first]
                parents[first] = parents[second]
                first = above
            other += 1
    for run in range(starts.size):
        parents[run] = parents[parents[run]]


class ConnectedComponents:
    """The sets of voxels that are joined by faces, found from the runs along the last axis."""

    # On the simulated 3t head, the eleven labellings of a run and their selections take 0.05 CPU
    # seconds. With scipy.ndimage.label they take 0.4, which is about 3% more of the whole command.

    def __init__(self, mask: Mask) -> None:
        padded = np.pad(mask, 1)
        flat = padded.ravel()
        self._shape = padded.shape
        self._edges = np.flatnonzero(flat[1:] != flat[:-1]) + 1
        starts, stops = self._edges[::2].copy(), self._edges[1::2].copy()
        parents = np.arange(starts.size)
        for stride in (padded.shape[2], padded.shape[1] * padded.shape[2]):
            _join(starts, stops, stride, parents)
        self._piece_of_run = np.unique(parents, return_inverse=True)[1]
        self.sizes = np.bincount(self._piece_of_run, stops - starts)

    def numbers_of(self, seeds: Mask) -> Indices:
        """The piece of each seed that lies in one, in storage order."""
        after = np.searchsorted(self._edges, np.flatnonzero(np.pad(seeds, 1)), side="right")
        return self._piece_of_run[after[after % 2 == 1] // 2]

    def holding(self, seeds: Mask) -> Mask:
        """For each piece, whether one of the seeds lies in it."""
        held = np.zeros(self.sizes.size, bool)
        held[self.numbers_of(seeds)] = True
        return held

    def select(self, chosen: Mask) -> Mask:
        """The mask of the chosen pieces."""
        values = np.zeros(self._edges.size + 1, bool)
        values[1::2] = chosen[self._piece_of_run]
        lengths = np.diff(self._edges, prepend=0, append=np.prod(self._shape))
        return np.repeat(values, lengths).reshape(self._shape)[1:-1, 1:-1, 1:-1].copy()


def large_components(mask: Mask, share: float) -> Mask:
    """The pieces that have at least this share of the largest one's volume."""
    components = ConnectedComponents(mask)
    return components.select(components.sizes >= share * components.sizes.max(initial=0))


def joined_to(mask: Mask, seeds: Mask) -> Mask:
    """The pieces that hold a seed."""
    components = ConnectedComponents(mask)
    return components.select(components.holding(seeds))


def frame(shape: tuple[int, ...], faces: int) -> Mask:
    """The voxels on a face of the volume (``faces`` is 1), or on an edge (2)."""
    ends = [np.isin(np.arange(n), (0, n - 1)).astype(np.uint8) for n in shape]
    return ends[0][:, None, None] + (ends[1][:, None] + ends[2]) >= faces


def fill_holes(mask: Mask) -> Mask:
    """The mask with all that it encloses.

    A hollow that only opens onto the middle of a face counts, as a ventricle does in a slab.
    """
    return ~joined_to(~mask, frame(mask.shape, 2))
