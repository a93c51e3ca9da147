"""Exact phase unwrapping along the most reliable paths."""

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.blocks import over_blocks
from qsmprep.core.numerics.boxes import extent
from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.sampling import thinning
from qsmprep.core.numerics.threads import over_slabs
from qsmprep.core.phase.wrapped import TURN
from qsmprep.core.types import Mask, Volume

# Steps are ranked in this many classes of cost; class 0 is the safest.
_CLASSES = 64
_UNREACHED = 255
# A step of at least this quality cannot be wrong, so all of them share class 0. The queue then
# runs along rows through most of the volume, which is several times faster.
_SAFE_QUALITY = 0.6
# Magnitudes above this share of the median are equally trusted.
_TRUSTED_MAGNITUDE = 0.7
_LEAST_TRUST = 1e-6
# Whole turns across more than this share of steps that are safe, or nearly, make a tear.
_NEARLY_SAFE_CLASS, _TORN_SHARE = 16, 2e-4
_PI = np.float32(np.pi)


@kernel
def _step_size(first: np.float32, second: np.float32) -> np.float32:
    """The wrapped difference, from 0 for none to 1 for half a turn."""
    step = second - first
    return abs(step - TURN * np.rint(step / TURN)) / _PI


@kernel
def _rate_voxels(
    start: int, stop: int, phase: Volume, trust: Volume, strides: tuple[int, ...], quality: Volume
) -> None:
    """Lower each voxel's trust by its steepest step; a trust of 0 marks the outside."""
    reach = strides[0]
    first, last = start + reach, stop + reach
    here, rated, steepest = phase[first:last], trust[first:last], quality[first:last]
    for side in range(6):
        shift = strides[side // 2] * (1 - 2 * (side % 2))
        there, beside = phase[first + shift : last + shift], trust[first + shift : last + shift]
        for index in range(here.size):
            step = _step_size(here[index], there[index]) if beside[index] > 0 else np.float32(0)
            steepest[index] = step if step > steepest[index] else steepest[index]
    for index in range(here.size):
        steepest[index] = rated[index] * (np.float32(1) - np.float32(0.8) * steepest[index])


@kernel
def _rate_steps(
    start: int, stop: int, phase: Volume, quality: Volume, stride: int, costs: NDArray[np.uint8]
) -> None:
    """The class of the step from each voxel to the next along one axis."""
    here, there = phase[start:stop], phase[start + stride : stop + stride]
    own, other = quality[start:stop], quality[start + stride : stop + stride]
    out = costs[start:stop]
    for index in range(here.size):
        worse = own[index] if own[index] < other[index] else other[index]
        margin = np.float32(1) - _step_size(here[index], there[index])
        # The root spreads the classes over the poor steps, where the order matters.
        safety = np.sqrt(abs(worse * margin) / np.float32(_SAFE_QUALITY))
        cost = np.int32(np.float32(_CLASSES - 0.5) * (np.float32(1) - safety))
        out[index] = cost if cost > 0 else 0


@kernel
def _count_tears(
    start: int, stop: int, phase: Volume, costs: NDArray[np.uint8], stride: int
) -> int:
    here, there, own = phase[start:stop], phase[start + stride : stop + stride], costs[start:stop]
    count = 0
    for index in range(here.size):
        count += (own[index] < _NEARLY_SAFE_CLASS) & (abs(there[index] - here[index]) > _PI)
    return count


@kernel
def _grow(
    phase: Volume,
    costs: NDArray[np.uint8],
    strides: tuple[int, ...],
    offered: NDArray[np.uint8],
    below: NDArray[np.int32],
    order: NDArray[np.int32],
    oldest_first: bool,
) -> None:
    """Unwrap in place by Prim's algorithm, with one stack of steps for each class of cost.

    ``offered`` is 1 + the class of the best step queued to a voxel, and 0 once it needs none.
    ``below`` links the stacks. A step is queued as 8 × its target + the side that it comes from.
    With ``oldest_first`` it goes to the bottom of its stack, and the front spreads evenly.
    """
    tops, bottoms = np.full(_CLASSES, -1, np.int32), np.empty(_CLASSES, np.int32)
    queued = np.empty(below.size, np.int64)
    free, used = np.int64(-1), np.int64(0)
    for seed in range(phase.size):
        if offered[seed] == 0:
            continue
        voxel, count, total, lowest = seed, 0, 0.0, _CLASSES
        while voxel >= 0:
            offered[voxel] = 0
            order[count] = voxel
            count += 1
            total += phase[voxel]
            for side in range(6):
                backwards = side % 2
                target = voxel + strides[side // 2] * (1 - 2 * backwards)
                if offered[target] == 0:
                    continue
                cost = int(costs[side // 2, target if backwards else voxel])
                if cost + 1 < offered[target]:
                    offered[target] = cost + 1
                    slot = free if free >= 0 else used
                    free, used = (np.int64(below[slot]), used) if free >= 0 else (free, used + 1)
                    queued[slot] = 8 * target + side
                    if oldest_first and tops[cost] >= 0:
                        below[slot], below[bottoms[cost]] = -1, slot
                    else:
                        below[slot], tops[cost] = tops[cost], slot
                    bottoms[cost] = slot
                    lowest = min(cost, lowest)
            voxel = -1
            while voxel < 0 and lowest < _CLASSES:
                slot = np.int64(tops[lowest])
                if slot < 0:
                    lowest += 1
                    continue
                tops[lowest], below[slot], free = below[slot], free, slot
                target, side = queued[slot] >> 3, queued[slot] & 7
                if offered[target] > 0:
                    voxel = target
                    source = voxel - strides[side // 2] * (1 - 2 * (side % 2))
                    phase[voxel] += TURN * np.rint((phase[source] - phase[voxel]) / TURN)
        offset = TURN * np.float32(np.rint(total / count / TURN))
        if offset != 0:
            for index in range(count):
                phase[order[index]] -= offset


def unwrap_best_path(phase: Volume, mask: Mask, magnitude: Volume | None = None) -> Volume:
    """Add whole turns to each voxel so that the phase is continuous; 0 outside the mask.

    The phase is carried along a maximum spanning tree, so doubtful voxels come last and their
    errors do not spread (Abdul-Rahman et al. 2007). A step's quality falls with its size, with
    the steepest step at either end, and with low magnitude, and steps wait in a bucket queue, so
    time is linear in the voxels (Dymerska et al. 2021). Each separate piece of the mask gets the
    multiple of 2π that brings its mean nearest to 0. A wrap is lost at half a turn per voxel of
    any size, so the voxels' size plays no part.
    """
    return follow_best_path(phase, mask, magnitude)[0]


def follow_best_path(phase: Volume, mask: Mask, magnitude: Volume | None) -> tuple[Volume, bool]:
    """``unwrap_best_path``, and whether the result is torn.

    Round an open-ended fringe line no phase is continuous, so a tear of one turn must run
    through good tissue from there to the surface.
    """
    box = extent(mask)
    padded = tuple(length + 2 for length in mask[box].shape)
    values, trust = np.zeros(padded, np.float32), np.zeros(padded, np.float32)
    inner = (slice(1, -1),) * 3
    trusted = _trusted_magnitude(magnitude, mask)

    def copy_in(block: slice) -> None:
        inside = mask[box][block]
        relative = 1.0 if magnitude is None else magnitude[box][block] / trusted
        np.copyto(values[inner][block], phase[box][block], where=inside)
        np.copyto(trust[inner][block], np.clip(relative, _LEAST_TRUST, 1), where=inside)

    over_blocks(copy_in, values[inner].shape)
    strides = (padded[1] * padded[2], padded[2], 1)
    costs = _step_costs(values.ravel(), trust.ravel(), strides)
    voxels, flat = np.count_nonzero(trust), values.ravel()
    below, order = np.empty(3 * voxels, np.int32), np.empty(voxels, np.int32)

    def grow(oldest_first: bool) -> None:
        offered = (trust.ravel() > 0) * np.uint8(_UNREACHED)
        _grow(flat, costs, strides, offered, below, order, oldest_first)

    grow(oldest_first=False)
    tears = sum(
        sum(over_slabs(_count_tears, flat.size - stride, flat, along, stride))
        for stride, along in zip(strides, costs, strict=True)
    )
    if is_torn := tears > _TORN_SHARE * voxels:
        # Running along rows scatters the tear over the volume; the slower order keeps it one sheet.
        grow(oldest_first=True)
    unwrapped = np.zeros(mask.shape, np.float32)
    unwrapped[box] = values[inner]
    return unwrapped, bool(is_torn)


def _trusted_magnitude(magnitude: Volume | None, mask: Mask) -> float:
    some = thinning(mask)
    sample = np.empty(0) if magnitude is None else magnitude[some][mask[some]]
    return _TRUSTED_MAGNITUDE * float(np.median(sample[sample > 0])) if (sample > 0).any() else 1.0


def _step_costs(phase: Volume, trust: Volume, strides: tuple[int, ...]) -> NDArray[np.uint8]:
    quality = np.zeros(phase.size, np.float32)
    over_slabs(_rate_voxels, phase.size - 2 * strides[0], phase, trust, strides, quality)
    costs = np.zeros((3, phase.size), np.uint8)
    for stride, along in zip(strides, costs, strict=True):
        over_slabs(_rate_steps, phase.size - stride, phase, quality, stride, along)
    return costs
