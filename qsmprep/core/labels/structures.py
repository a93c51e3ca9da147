"""The nuclei as they show in a map: on each side, all the labels of one nucleus together."""

from collections.abc import Mapping

import numpy as np
import scipy

from qsmprep.core.labels.nuclei import Nucleus
from qsmprep.core.numerics.boxes import extent
from qsmprep.core.types import Labels


def find_structures(labels: Labels, nuclei: Mapping[int, Nucleus]) -> Labels:
    """The structures, numbered from 1. No edge parts the pallidum's two segments, for one."""
    structures = np.zeros(labels.shape, np.int32)
    if not (is_nucleus := np.isin(labels, list(nuclei))).any():
        return structures
    midline = np.nonzero(is_nucleus)[2].mean()
    numbers: dict[tuple[str, bool], int] = {}
    for index, nucleus in sorted(nuclei.items()):
        if not (inside := labels == index).any():
            continue
        box = extent(inside)
        # Piece by piece, since some atlases give both sides one label.
        pieces, count = scipy.ndimage.label(inside[box], np.ones((3, 3, 3)))
        for piece in range(1, count + 1):
            is_right = np.nonzero(pieces == piece)[2].mean() + box[2].start > midline
            number = numbers.setdefault((nucleus.name, is_right), len(numbers) + 1)
            structures[box][pieces == piece] = number
    return structures
