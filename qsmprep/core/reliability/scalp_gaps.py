"""Places where a head's scalp has no signal, as over a shunt's valve or a steel plate."""

from collections.abc import Iterator

import numpy as np

from qsmprep.core.numerics.sampling import even_directions, nearest_voxels
from qsmprep.core.reliability.field_gradients import Points
from qsmprep.core.types import Grid, Volume

_RAYS = 500  # 14 mm apart on the skin
_STEP_MM, _LONGEST_MM, _DEEP_MM = 1.5, 140.0, 40.0
_DARK = 0.3  # of the signal deep in the brain
_SKULL_MM, _SKIN_MM = 4.5, 15.0  # from the brain, to where a scalp may begin and must have begun
_LOWEST = -0.2  # as a cosine; the skull base has no scalp
_FEWEST_RAYS, _LARGEST_SHARE = 3, 0.3
_NEAR = 0.85  # the cosine between rays through one gap
_MOST_GAPS = 3


def scalp_gaps_mm(magnitude: Volume, grid: Grid, middle_mm: Points) -> Iterator[Points]:
    """Under each gap, the place where the brain's signal ends.

    There are none where much of the scalp is dark, as after fat suppression.
    """
    rays = even_directions(_RAYS)
    rays = rays[rays[:, 0] > _LOWEST]
    along_mm = np.arange(0, _LONGEST_MM, _STEP_MM)
    points = (middle_mm + rays[:, None] * along_mm[:, None]) / grid.voxel_mm
    flat, in_view = nearest_voxels(points, magnitude.shape)
    signal = magnitude.take(flat) * in_view
    signal = signal + np.roll(signal, 1, axis=1)
    dark = signal < _DARK * np.median(signal[:, along_mm < _DEEP_MM])
    end_mm = along_mm[(dark & (along_mm > _DEEP_MM)).argmax(axis=1), None]
    seen = (in_view & (along_mm > end_mm + _SKIN_MM)).any(axis=1) & (end_mm[:, 0] > 0)
    bare = seen & (dark | (along_mm < end_mm + _SKULL_MM)).all(axis=1)
    if bare.sum() > _LARGEST_SHARE * seen.sum():
        return
    rays, ends_mm = rays[bare], (rays * end_mm)[bare]
    together = rays @ rays.T > _NEAR
    for _ in range(min(_MOST_GAPS, len(rays))):
        gap = together[together.sum(axis=1).argmax()].copy()
        if gap.sum() >= _FEWEST_RAYS:
            yield (middle_mm + ends_mm[gap].mean(axis=0)).astype(np.float32)
        together[:, gap] = False
