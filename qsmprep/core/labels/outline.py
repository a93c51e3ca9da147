"""Fitting one nucleus's outline, which keeps its shape but may slide, widen or narrow a little.

A warp cannot do this: an atlas's labels are often wider than the nuclei, and touch where the
nuclei do not.
"""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from qsmprep.core.labels.warp import sample_with_slopes
from qsmprep.core.numerics.distance import distance_to
from qsmprep.core.types import Mask, Volume

_MOST_MM = 1.5
REACH_MM = 2 * _MOST_MM  # of an outline that both slides and widens
_ROUNDING_MM = 0.6  # takes the voxels' corners off the outline
_EDGE_MM = 0.3  # of a logistic edge, which is as sharp as those of nuclei in maps of 1 mm
_COST_PER_MM2 = 0.02  # in correlation; holds still a nucleus that hardly shows


def signed_depth(inside: Mask, voxel_mm: NDArray[Any]) -> Volume:
    """The distance to a region's surface, smoothed, and negative outside."""
    sizes, limit_mm = tuple(voxel_mm), REACH_MM + _MOST_MM + voxel_mm.max()
    half = np.float32(voxel_mm.min() / 2)
    depth = np.where(
        inside,
        distance_to(~inside, sizes, limit_mm) - half,
        half - distance_to(inside, sizes, limit_mm),
    )
    return scipy.ndimage.gaussian_filter(depth, _ROUNDING_MM / voxel_mm, mode="nearest")


def fit_outline(
    depth: Volume, points: Volume, iron: Volume, voxel_mm: NDArray[Any]
) -> tuple[NDArray[Any], float]:
    """The shift, and the depth of the outline, both in mm, at which it best parts the iron.

    ``iron`` has a value for each of the ``points`` (3, n) in ``depth``. The measure is a
    correlation, so the outline lies halfway up the nucleus's edge, however high that is.
    """
    if iron.size < 2 or not iron.std():
        return np.zeros(3), 0.0
    target = iron - iron.mean()
    target /= np.linalg.norm(target)
    edge_mm = _EDGE_MM * max(1.0, float(voxel_mm.prod()) ** (1 / 3))

    def cost(moves_mm: NDArray[Any]) -> tuple[float, NDArray[Any]]:
        shift = (moves_mm[:3] / voxel_mm).astype(np.float32)
        depths, slopes = sample_with_slopes(depth, points + shift[:, None])
        edge = np.tanh((depths - moves_mm[3]) / (2 * edge_mm))
        model = edge - edge.mean()
        size = np.linalg.norm(model) + 1e-6
        correlation = model @ target / size
        pull = (target - correlation * model / size) / size * (1 - edge**2) / (2 * edge_mm)
        gradient = np.append(slopes @ pull / voxel_mm, -pull.sum())
        return (
            _COST_PER_MM2 * moves_mm @ moves_mm - correlation,
            2 * _COST_PER_MM2 * moves_mm - gradient,
        )

    bounds = [(-_MOST_MM, _MOST_MM)] * 4
    best = scipy.optimize.minimize(
        cost, np.zeros(4), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-5
    )
    return best.x[:3], float(best.x[3])
