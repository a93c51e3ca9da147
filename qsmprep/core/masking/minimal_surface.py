"""The region whose reward most exceeds the cost of its surface."""

import numpy as np

from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.threads import thread_count, thread_map
from qsmprep.core.types import Mask, Volume

_ITERATIONS = 200
# The ratio of the primal step to the dual one. Rewards are small beside the range of the
# membership, so it needs the long step.
_PRIMAL_STEP = 0.6
_LEAST_VOXELS_A_THREAD = 200_000  # fewer take less time than handing them over


@kernel
def _advance_flow(
    start: int, strides: tuple[int, ...], capacity: Volume, ahead: Volume, flow: Volume
) -> None:
    """The dual step of the plane that begins at ``start``."""
    dual, stop = np.float32(1 / (12 * _PRIMAL_STEP)), start + strides[0]
    leading = ahead[start:stop]
    for axis in range(3):
        beyond = ahead[start + strides[axis] : stop + strides[axis]]
        through, most = flow[axis, start:stop], capacity[axis, start:stop]
        for index in range(leading.size):
            value = through[index] + dual * (beyond[index] - leading[index])
            value = value if value < most[index] else most[index]
            through[index] = value if value > -most[index] else -most[index]


@kernel
def _advance_slab(
    first: int,
    last: int,
    strides: tuple[int, ...],
    capacity: Volume,
    ahead: Volume,
    flow: Volume,
    reward: Volume,
    member: Volume,
) -> None:
    """Both steps of these planes, but for the last one's dual step, which the next slab needs."""
    primal, plane = np.float32(_PRIMAL_STEP), strides[0]
    for start in range(first * plane, (last + 1) * plane, plane):
        if start < last * plane:
            _advance_flow(start, strides, capacity, ahead, flow)
        stop = start + plane
        leading, gain, share = ahead[start:stop], reward[start:stop], member[start:stop]
        out0, out1, out2 = flow[0, start:stop], flow[1, start:stop], flow[2, start:stop]
        in0, in1 = flow[0, start - plane :], flow[1, start - strides[1] :]
        in2 = flow[2, start - 1 :]
        for index in range(plane):
            net = out0[index] + out1[index] + out2[index] - in0[index] - in1[index] - in2[index]
            value = share[index] + primal * (net + gain[index])
            value = value if value < 1 else np.float32(1)
            value = value if value > 0 else np.float32(0)
            leading[index] = value + value - share[index]
            share[index] = value


def best_region(reward: Volume, cost: Volume, voxel_mm: tuple[float, ...], start: Mask) -> Mask:
    """Maximise the ``reward`` per mm³ inside, less the ``cost`` per mm² of the surface.

    A face between two voxels costs what the cheaper one does, and the faces of the volume are
    free. The problem is a minimum cut. It is convex once voxels may belong in part (Chan,
    Esedoglu and Nikolova 2006), and is solved by primal-dual steps (Chambolle and Pock 2011).
    """
    unit_mm = float(np.prod(voxel_mm)) ** (1 / 3)
    padded = np.pad(cost.astype(np.float32), 1)
    capacity = np.stack(
        [
            np.minimum(padded, np.roll(padded, -1, axis)).ravel() * np.float32(unit_mm / size)
            for axis, size in enumerate(voxel_mm)
        ]
    )
    gain = np.pad(reward * unit_mm, 1).astype(np.float32).ravel()
    member = np.pad(start, 1).astype(np.float32).ravel()
    strides = (padded.shape[1] * padded.shape[2], padded.shape[2], 1)
    state = (strides, capacity, member.copy(), np.zeros_like(capacity))
    count = min(thread_count(), len(start), 1 + member.size // _LEAST_VOXELS_A_THREAD)
    slabs = [
        (int(own[0]), int(own[-1])) for own in np.array_split(np.arange(len(start)) + 1, count)
    ]
    for _ in range(_ITERATIONS):
        for _, last in slabs:
            _advance_flow(last * strides[0], *state)
        thread_map(lambda slab: _advance_slab(*slab, *state, gain, member), slabs)
    return member.reshape(padded.shape)[1:-1, 1:-1, 1:-1] > 0.5
