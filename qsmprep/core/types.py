"""The records that steps take and give."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.findings import Finding

Volume = NDArray[np.float32]
Mask = NDArray[np.bool_]
Labels = NDArray[np.int32]
Spectrum = NDArray[np.complex64]
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Grid:
    """Voxel size, and the unit direction of B0, both along the array's axes."""

    voxel_mm: tuple[float, ...]
    b0: tuple[float, ...] = (0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Echoes:
    """One scan. The first axis counts echoes, by rising time; the arrays may be read-only.

    All values are finite. A voxel that must get no weight has magnitude 0.
    """

    magnitude: Volume
    phase: Volume
    times_s: tuple[float, ...]
    frequency_mhz: float

    @property
    def radians_per_ppm(self) -> NDArray[np.float64]:
        """The phase that a field of 1 ppm gives at each echo."""
        return 2 * np.pi * self.frequency_mhz * np.asarray(self.times_s)


@dataclass(frozen=True)
class Estimate:
    """What a step gives.

    Parameters
    ----------
    values : array
        Its first product, 0 outside the mask. Fields and susceptibility are in ppm.
    mask : array of bool
        Where its products have a value.
    weights : array, optional
        Proportional to 1 / noise, from a step that turns echoes into a field.
    found : dict
        What it derived from the data, for the sidecar: plain JSON values.
    others : dict
        Its further products, by name.
    findings : tuple of Finding
        What it concluded, with any warning.
    sentence, citations
        In place of its row's, where what ran depends on the data or the parameters.
    """

    values: Volume
    mask: Mask
    weights: Volume | None = None
    found: dict[str, Any] = field(default_factory=dict)
    others: dict[str, Volume] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    sentence: str | None = None
    citations: tuple[str, ...] | None = None
