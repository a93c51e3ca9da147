"""One map of the study, and what is known of its scan."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsmprep.core.products import Product
from qsmprep.derivatives.record import MapRecord
from qsmprep.derivatives.runs import Run
from qsmprep.group.visits import Visit
from qsmprep.methods.table import PRODUCTS

_SEPARATIONS = {"R2'": "with R2", "R2*": "without R2"}


@dataclass(frozen=True, eq=False)
class Entry:
    """One acquisition's map by one method, or the lack of it."""

    run: Run
    method: str | None
    map: MapRecord | None

    @property
    def name(self) -> str:
        return self.run.record.name

    @property
    def entities(self) -> dict[str, str]:
        return self.run.record.entities

    @cached_property
    def visit(self) -> Visit:
        return Visit.of(self.entities)

    @property
    def subject(self) -> str:
        return self.visit.subject

    @cached_property
    def recipe(self) -> str | None:
        return self.map.recipe.chi_label if self.map else None

    @property
    def verdict(self) -> str:
        return self.map.verdict if self.map else self.run.state

    @property
    def level(self) -> str | None:
        return "none" if self.verdict == "passed" else self.map.level if self.map else None

    @cached_property
    def unusable(self) -> list[Product]:
        products = self.run.record.products.values()
        return [own for own in products if self.map and self.map.faults_of(own.name)]

    def why_unusable(self, product: str) -> str:
        faults = self.map.faults_of(product) if self.map else []
        return f'marked "do not use": {"; ".join(fault.heading for fault in faults)}'

    @property
    def separation(self) -> str | None:
        """It follows from whether the subject has an R2 map, so the recipe does not tell."""
        models = (s.found.get("model") for s in (self.map.steps if self.map else ()))
        return next((_SEPARATIONS[model] for model in models if model in _SEPARATIONS), None)

    @property
    def protocol(self) -> str | None:
        """Rounded, so that one scanner's drift in frequency makes no second protocol."""
        scan = self.run.record.scan
        parts = [scan.get("Manufacturer")]
        if frequency_mhz := scan.get("ImagingFrequency"):
            parts.append(f"{frequency_mhz / 42.577:.1f} T")
        if times_s := scan.get("EchoTime"):
            parts.append(f"TE {'/'.join(f'{round(1000 * time, 1):g}' for time in times_s)} ms")
        if voxel_mm := scan.get("VoxelSize"):
            parts.append(f"{'x'.join(f'{round(size, 2):g}' for size in sorted(voxel_mm))} mm")
        return ", ".join(filter(None, parts)) or None

    @property
    def tilt_deg(self) -> float | None:
        if not (b0 := self.run.record.scan.get("B0Direction")):
            return None
        return round(float(np.degrees(np.arccos(min(np.abs(b0).max(), 1)))), 1)

    def outputs(self, ending: str) -> list[str]:
        own = self.map.files if self.map else ()
        return [path for path in self.run.outputs(ending) if path in own]


def tabulated_products(entries: Iterable[Entry]) -> list[Product]:
    """qsmprep's own in the order of its table, and then whatever else the records hold."""
    made = {name: own for entry in entries for name, own in entry.run.record.products.items()}
    return [product for product in (PRODUCTS | made).values() if "tables" in product.uses]
