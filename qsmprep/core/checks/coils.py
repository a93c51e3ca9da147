"""Uncombined receive coils into one set of echoes, holding one coil at a time.

Each coil adds a phase of its own, which the product of an echo with the conjugate of the first
cancels; the products are summed over coils (Bernstein et al. 1994). That leaves the first echo
with no phase at all. A second pass gives it back, as in MCPC-3D-S (Eckstein et al. 2018), so
that the phase grows from TE = 0 like that of any other scan.
"""

from collections.abc import Iterable

import numpy as np

from qsmprep.core.numerics.smoothing import Lattice, centres_mm
from qsmprep.core.phase.best_path import unwrap_best_path
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.tissue import FAINT, tissue_in
from qsmprep.core.types import Echoes, Grid, Volume

_COIL_SMOOTHING_MM = 6.0


def sum_coils(coils: Iterable[tuple[Volume, Volume]]) -> tuple[Volume, Volume]:
    """From each coil's magnitude and phase, the root sum of squares and the phase gained since
    the first echo."""
    sums = None
    for magnitude, phase in coils:
        if sums is None:
            sums = np.zeros((3, *magnitude.shape), np.float32)
        for echo, (squares, sine, cosine) in enumerate(zip(*sums, strict=True)):
            product, delta_phase = magnitude[echo] * magnitude[0], phase[echo] - phase[0]
            squares += np.square(magnitude[echo])
            sine += product * np.sin(delta_phase)
            cosine += product * np.cos(delta_phase)
        del magnitude, phase  # before the next coil is read
    assert sums is not None
    return np.sqrt(sums[0]), np.arctan2(sums[1], sums[2])


def restore_first_echo(
    echoes: Echoes, first_echoes: Iterable[tuple[Volume, Volume]], grid: Grid
) -> None:
    """Add the first echo's phase, less each coil's smooth offset, to all echoes in place."""
    tissue = tissue_in(echoes.magnitude[0], share=FAINT)
    first_s, second_s = echoes.times_s[:2]
    expected = unwrap_best_path(echoes.phase[1], tissue, echoes.magnitude[1])
    expected *= np.float32(first_s / (second_s - first_s))

    smoother = Lattice(centres_mm(tissue.shape, grid.voxel_mm), _COIL_SMOOTHING_MM)
    sine, cosine = np.zeros((2, *tissue.shape), np.float32)
    for magnitude, phase in first_echoes:
        real, imaginary = (magnitude * part(phase - expected) for part in (np.cos, np.sin))
        coil_real, coil_imaginary = (
            smoother.spread(smoother.gather(part * tissue)) for part in (real, imaginary)
        )
        sine += imaginary * coil_real - real * coil_imaginary
        cosine += real * coil_real + imaginary * coil_imaginary
    expected += np.arctan2(sine, cosine)
    for phase in echoes.phase:
        phase[...] = wrap(phase + expected)
