"""How bright typical tissue is, and which voxels are tissue, before there is any mask."""

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.sampling import lattice
from qsmprep.core.types import Mask, Volume

# Shares of the signal level: all that is not air; tissue; and tissue whose phase has little noise.
FAINT, TISSUE, CLEAR = 0.2, 0.3, 0.4


def tissue_in(magnitude: Volume, part: tuple[slice, ...] = (), share: float = TISSUE) -> Mask:
    """The voxels, in a part of the volume, that have over this share of its signal level."""
    return magnitude[part] > share * signal_level(magnitude)


def signal_level(magnitude: Volume) -> float:
    """The magnitude of typical tissue, from a lattice, whatever share of it is background."""
    values = np.sort(magnitude[lattice(magnitude.shape)], axis=None)
    ceiling = values[int(0.999 * (values.size - 1))] or values[-1]
    return _median_by_energy(values, ceiling) or float(magnitude.max())


def typical_tissue(image: Volume) -> float:
    """The same from the voxels that are not 0, for a combined or a coarse image."""
    values = image[image > 0]
    values = np.sort(values[:: values.size // 200_000 + 1])
    return _median_by_energy(values, values[int(0.998 * values.size)])


def _median_by_energy(ordered: NDArray[np.floating], ceiling: float) -> float:
    """The background hardly sways it. The ceiling keeps a few spikes from passing for tissue."""
    energy = np.cumsum(np.minimum(ordered, ceiling).astype(np.float64) ** 2)
    return float(ordered[np.searchsorted(energy, energy[-1] / 2)])
