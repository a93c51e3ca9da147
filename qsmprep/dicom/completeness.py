"""Whether stacks fill one regular grid."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qsmprep.dicom.stacks import Stack

FEWEST_SLICES = 3
PART_NAMES = {"mag": "magnitude", "phase": "phase", "real": "real part", "imag": "imaginary part"}
COPY_AGAIN = "copy the series again"

_OFF_GRID_SLICES = 0.04  # positions are stored as text, to as few as two decimals


def find_gap(stacks: Sequence[Stack]) -> str | None:
    """Why these parts do not make whole echoes on one grid, if they do not."""
    volumes = [(s, slot, volume) for s in stacks for slot, volume in sorted(s.volumes.items())]
    for _, _, volume in volumes:
        if len({one.position_mm for one in volume}) < len(volume):
            if len({one.header.echo_number for one in volume}) > 1:
                return "several echoes have the same echo time in their headers"
            return (
                "several images lie at each position, and no header tells them apart: export the "
                "series once, with its private elements"
            )
    fullest = max(stacks, key=lambda stack: len(stack.positions_mm))
    count = len(fullest.positions_mm)
    if count < FEWEST_SLICES:
        return f"too few slices: {count}, where a volume needs {FEWEST_SLICES}"
    if fault := _irregularity(fullest.positions_mm, fullest.header.slice_spacing_mm):
        return fault
    for stack, slot, volume in volumes:
        which = f"the {PART_NAMES[stack.header.part]} at {slot.echo_ms:g} ms"
        if len(volume) < count:
            return f"missing slices: {which} has {len(volume)} of {count}; {COPY_AGAIN}"
        if np.abs([one.position_mm for one in volume] - fullest.positions_mm).max() > 0.02:
            return f"missing slices, or another slab: {which} lies elsewhere than the rest"
    echoes = sorted({slot.echo_ms for _, slot, _ in volumes})
    coils = {coil for stack in stacks for coil in stack.coils}
    for stack in stacks:
        for echo in echoes:
            if sum(slot.echo_ms == echo for slot in stack.volumes) < max(len(coils), 1):
                name = PART_NAMES[stack.header.part]
                where = " in some coils" if coils else ""
                return f"missing images: the echo at {echo:g} ms has no {name}{where}; {COPY_AGAIN}"
    return None


def _irregularity(positions: NDArray[np.float64], stated_spacing_mm: float) -> str | None:
    steps_mm = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    spacing_mm = steps_mm.min()
    # With every other slice gone, only the header still knows the spacing.
    if stated_spacing_mm and _are_whole(steps_mm / stated_spacing_mm):
        spacing_mm = stated_spacing_mm
    if _are_whole(steps := steps_mm / spacing_mm) and steps.max() > 1.5:
        total = int(steps.round().sum()) + 1
        return f"missing slices: {total - len(positions)} of {total}; {COPY_AGAIN}"
    regular = np.linspace(positions[0], positions[-1], len(positions))
    if np.abs(positions - regular).max() > _OFF_GRID_SLICES * spacing_mm:
        return "missing slices, or several slabs: the slices are not evenly spaced"
    return None


def _are_whole(ratios: NDArray[np.float64]) -> bool:
    is_near = np.abs(ratios - ratios.round()) < _OFF_GRID_SLICES * ratios
    return bool(np.all(is_near & (ratios > 0.5)))
