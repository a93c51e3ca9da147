"""Running a step on the grid where the brain has an adult human's size."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qsmprep.core.masking.size import human_equivalent, size_factor
from qsmprep.core.types import Grid, Mask
from qsmprep.methods.parameters import is_length

# A small object in few voxels is enlarged no further, or spheres would shrink to one voxel.
_COARSEST_MM = 2.0


@dataclass(frozen=True)
class BrainSize:
    factor: float  # of its lengths to an adult's
    grid: Grid  # on which it is an adult's

    @classmethod
    def of(cls, mask: Mask, grid: Grid) -> Self:
        mean_voxel_mm = np.cbrt(np.prod(grid.voxel_mm))
        least = min(float(f"{mean_voxel_mm / _COARSEST_MM:.2g}"), 1.0)
        factor = max(size_factor(mask, grid), least)
        return cls(factor, human_equivalent(grid, factor))

    def on_grid(self, values: Mapping[str, Any], true_lengths: Collection[str]) -> dict[str, Any]:
        """The values, with the user's own lengths converted; ours are an adult's already."""
        theirs = {name: values[name] for name in true_lengths}
        return {**values, **_lengths_times(theirs, 1 / self.factor)}

    def found(self, parameters: Mapping[str, Any], found: Mapping[str, Any]) -> dict[str, Any]:
        """What a step found, with the factor and with every length in true millimetres."""
        known = {**parameters, **found}
        return {**found, **_lengths_times(known, self.factor), "size_factor": self.factor}


def _lengths_times(values: Mapping[str, Any], factor: float) -> dict[str, Any]:
    scaled = {
        name: np.multiply(value, factor).round(6).tolist()
        for name, value in values.items()
        if is_length(name) and value is not None and factor != 1
    }
    return {name: tuple(v) if isinstance(v, list) else v for name, v in scaled.items()}
