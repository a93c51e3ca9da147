"""The arrays of one acquisition that its figures and quality measures are made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from qsmprep.core.findings import Finding
from qsmprep.core.labels.nuclei import Nucleus
from qsmprep.core.products import Product
from qsmprep.core.regions import Placement
from qsmprep.core.types import Echoes, Grid, Labels, Mask, Volume


@dataclass(frozen=True)
class MethodMaps:
    """What one method made, in ppm. Not every method makes fields."""

    method: str
    chi: Volume
    chi_mask: Mask
    total_field: Volume | None = None
    weights: Volume | None = None
    local_field: Volume | None = None


class Shown(NamedTuple):
    """A product that gets a figure."""

    product: Product
    method: str | None  # None if all share it
    values: Volume
    mask: Mask


@dataclass(frozen=True)
class Maps:
    echoes: Echoes
    grid: Grid
    mask: Mask
    results: tuple[MethodMaps, ...]
    shown: tuple[Shown, ...] = ()
    is_brain: bool = True
    phase_sign: int = 1  # what the stored phase was multiplied by
    findings: tuple[Finding, ...] = ()
    r2star: Volume | None = None
    labels: Labels | None = None
    label_names: Mapping[int, str] = field(default_factory=dict)
    nuclei: Mapping[int, Nucleus] = field(default_factory=dict)
    placements: Mapping[int, Placement] = field(default_factory=dict)
    lesions: Labels | None = None
    reference_region: Mask | None = None  # unless it is the whole brain
