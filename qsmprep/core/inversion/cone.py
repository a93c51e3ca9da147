"""The error of a field, measured where no susceptibility can have made it.

The dipole kernel is 0 on a cone in k-space. Whatever a scan holds there is error: noise, shifts
in white matter, flow, partial volume.
"""

import numpy as np

from qsmprep.core.types import Spectrum, Volume

_ON_CONE = 0.03  # the kernel counts as 0 below this
_HALF_BAND = 2**0.25  # so the band is half an octave wide
_FEWEST_SAMPLES = 24


class Cone:
    """The samples of a half spectrum that lie on the cone, near one frequency."""

    def __init__(self, dipole: Volume, squared_per_mm2: Volume, per_mm: float) -> None:
        on_cone = np.flatnonzero(np.abs(dipole) < _ON_CONE)[1:]  # all but k = 0
        ratio = np.sqrt(squared_per_mm2.ravel()[on_cone]) / per_mm
        self._samples = on_cone[(ratio > 1 / _HALF_BAND) & (ratio < _HALF_BAND)]
        if len(self._samples) < _FEWEST_SAMPLES <= len(on_cone):
            # Thick slices do not reach so far, and a small box has few samples anywhere.
            distance = np.abs(np.log(ratio))
            reach = max(np.quantile(distance, 0.25), np.log(_HALF_BAND))
            self._samples = on_cone[distance <= reach]
        # The first and last planes hold both k and −k.
        plane = self._samples % dipole.shape[2]
        self._counts = np.where((plane == 0) | (plane == dipole.shape[2] - 1), 0.5, 1)

    def power(self, spectrum: Spectrum) -> float:
        """The typical squared magnitude; 0 if the box is too small to tell.

        For random error this is the mean. As a mean of logarithms, it ignores the few directions
        in which a long straight source crosses the cone.
        """
        if not len(self._samples):
            return 0.0
        logarithms = 2 * np.log(np.abs(spectrum.ravel()[self._samples]) + np.float32(1e-20))
        return float(np.exp(np.average(logarithms, weights=self._counts) + np.euler_gamma))
