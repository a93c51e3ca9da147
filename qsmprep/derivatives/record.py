"""What is on record of one acquisition: its last run, and each map that it has.

Reruns, reports, the citation files and the group level all read these records.
"""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

from qsmprep.core.findings import Finding, Level
from qsmprep.core.products import Product
from qsmprep.derivatives.methods_text import methods_paragraph, reference_of
from qsmprep.derivatives.quality import Quality, Values
from qsmprep.files.atomic import publish
from qsmprep.methods.results import MapRecipe, StepRecord

FORMAT_VERSION = 3


@dataclass(frozen=True)
class ProductImage:
    product: str
    method: str | None = None  # None if all share it
    space: str | None = None  # None on the scan's own grid


@dataclass(frozen=True)
class MapRecord:
    """One method's map. It stays as it is for as long as the map does, whatever else is run."""

    recipe: MapRecipe
    path: str  # of the map on the scan's grid, in the output folder
    files: tuple[str, ...] = ()  # the map and all that follows from it
    steps: tuple[StepRecord, ...] = ()
    findings: tuple[Finding, ...] = ()  # about the scan, and of its steps
    measures: Values | None = None  # of the scan and of the map; None if it was not checked
    quality_warnings: tuple[Finding, ...] = ()  # of those measures
    methods_text: str = ""
    references: tuple[str, ...] = ()  # in the order of the text's numbers
    citation_keys: tuple[str, ...] = ()

    @property
    def method(self) -> str:
        return self.recipe.method

    @property
    def warnings(self) -> list[Finding]:
        """The gravest first. A measure gives way to a finding of its code, but keeps its level."""
        codes = {finding.code for finding in self.findings if finding.warning}
        grave = {finding.code for finding in self.quality_warnings if finding.do_not_use}
        warnings = [
            *(
                replace(f, do_not_use=True) if f.code in grave else f
                for f in self.findings
                if f.warning
            ),
            *(finding for finding in self.quality_warnings if finding.code not in codes),
        ]
        return sorted(dict.fromkeys(warnings), key=lambda finding: not finding.do_not_use)

    def faults_of(self, product: str) -> list[Finding]:
        """The warnings for which this product is not to be used."""
        return [own for own in self.warnings if own.do_not_use and own.affects(product)]

    @property
    def verdict(self) -> Literal["warnings", "unchecked", "passed"]:
        if self.warnings:
            return "warnings"
        return "unchecked" if self.measures is None else "passed"

    @property
    def level(self) -> Level | None:
        """For χ. A fault of another product is only something to take note of."""
        return "do not use" if self.faults_of("chi") else "take note" if self.warnings else None

    def described(self) -> Self:
        """With the methods paragraph that its steps make."""
        text, keys = methods_paragraph(self.recipe, self.steps)
        references = tuple(map(reference_of, keys))
        return replace(self, methods_text=text, references=references, citation_keys=tuple(keys))

    def checked(self, quality: Quality | None) -> Self:
        """With its own share of a run's measures and their warnings."""
        if quality is None or self.method not in quality.methods:
            return self
        own = [
            w for w in quality.warnings if self.method in (w.evidence["methods"] or [self.method])
        ]
        measures = quality.scan | quality.methods[self.method]
        return replace(self, measures=measures, quality_warnings=tuple(own))

    def spread_over(self, products: Collection[Product]) -> Self:
        """With each finding naming all that it affects, through what each product is made from."""

        def spread(own: Finding) -> Finding:
            if not own.products:
                return own
            names = (p.name for p in products if own.affects(p.name, *p.made_from))
            return replace(own, products=tuple(dict.fromkeys([*own.products, *names])))

        findings, warnings = map(spread, self.findings), map(spread, self.quality_warnings)
        return replace(self, findings=tuple(findings), quality_warnings=tuple(warnings))

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        return _build(
            cls,
            content,
            recipe=_build(MapRecipe, content["recipe"]),
            steps=tuple(
                _build(StepRecord, step_record, findings=findings_from(step_record["findings"]))
                for step_record in content["steps"]
            ),
            findings=findings_from(content["findings"]),
            quality_warnings=findings_from(content["quality_warnings"]),
        )


@dataclass(frozen=True)
class Record:
    name: str  # sub-01_ses-a_run-1
    entities: dict[str, str]
    # These five are the last run's. Submitted means queued, running or interrupted.
    status: Literal["done", "failed", "submitted"]
    error: str | None = None  # names the file, the cause and the remedy
    methods: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    fingerprint: str = ""  # of all inputs, the settings and the code
    # EchoTime, ImagingFrequency, Manufacturer, Shape, VoxelSize and B0Direction, where known.
    scan: dict[str, Any] = field(default_factory=dict)
    scan_fingerprint: str = ""
    maps: dict[str, MapRecord] = field(default_factory=dict)  # by method, from whichever run
    # SHA-256 by path in the output folder. A file that is not listed is out of date.
    outputs: dict[str, str] = field(default_factory=dict)
    images: dict[str, ProductImage] = field(default_factory=dict)  # those of them that are products
    products: dict[str, Product] = field(default_factory=dict)  # so no reader needs their plug-in

    def warnings_of(self, image: ProductImage) -> list[Finding]:
        """Those that affect an image; for a shared one, whichever method's record has them."""
        maps = [own for method, own in self.maps.items() if image.method in (None, method)]
        warnings = [w for own in maps for w in own.warnings] if maps else self.findings
        names = [image.product, *(["spaces"] if image.space else [])]
        return list(dict.fromkeys(own for own in warnings if own.warning and own.affects(*names)))

    def titles(self, finding: Finding) -> str:
        """The products that a finding affects, in words."""
        return ", ".join(
            self.products[name].words for name in finding.products if name in self.products
        )

    def write(self, output_dir: Path) -> None:
        content = json.dumps({"format": FORMAT_VERSION, **_plain(self)}, indent=2) + "\n"
        publish({record_path(output_dir, self.name): content.encode()})

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        return _build(
            cls,
            content,
            findings=findings_from(content["findings"]),
            maps={method: MapRecord.from_json(own) for method, own in content["maps"].items()},
            images={path: ProductImage(**own) for path, own in content["images"].items()},
            products={name: _build(Product, own) for name, own in content["products"].items()},
        )


def scan_fingerprint(digests: Iterable[str], times_s: Iterable[float], frequency_mhz: float) -> str:
    """Of the raw data alone, so that neither a moved dataset nor a new release changes it."""
    content = [sorted(digests), [f"{time:.7g}" for time in times_s], f"{frequency_mhz:.7g}"]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def record_path(output_dir: Path, name: str) -> Path:
    return output_dir / "logs" / name.partition("_")[0] / f"{name}_record.json"


def record_paths(output_dir: Path, subject: str = "*") -> list[Path]:
    return sorted(output_dir.glob(f"logs/sub-{subject}/*_record.json"))


def findings_from(entries: Iterable[Mapping[str, Any]]) -> tuple[Finding, ...]:
    return tuple(map(Finding.from_json, entries))


def _plain(value: Any) -> Any:
    if isinstance(value, Finding):
        return value.to_json()
    if isinstance(value := vars(value) if is_dataclass(value) else value, dict):
        return {key: _plain(own) for key, own in value.items()}
    return list(map(_plain, value)) if isinstance(value, tuple | list) else value


def _build(kind: Any, content: Mapping[str, Any], **parts: Any) -> Any:
    plain = {key: tuple(v) if isinstance(v, list) else v for key, v in content.items()}
    return kind(**plain | parts)
