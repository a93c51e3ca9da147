"""How a result was made: what was asked for, and what each step really did."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from qsmprep import __version__
from qsmprep.core.findings import Finding
from qsmprep.core.products import Product, Use
from qsmprep.methods.declarations import Form, Stage


@dataclass(frozen=True)
class StepRecord:
    """What one step did."""

    step: str
    sentence: str  # for the methods text, without a full stop; empty if it changed nothing
    citations: tuple[str, ...] = ()
    parameters: dict[str, Any] = field(default_factory=dict)
    found: dict[str, Any] = field(default_factory=dict)  # what it derived from the data
    findings: tuple[Finding, ...] = ()
    stage: Stage | None = None
    origin: str = ""  # the package and version of a plug-in

    @property
    def parameters_used(self) -> dict[str, Any]:
        """A parameter left to follow from the data is given at the value that it took."""
        return {key: self.found.get(key, value) for key, value in self.parameters.items()}


@dataclass(frozen=True)
class MapRecipe:
    """All that was asked for and decides a map's values. It holds nothing of the scan."""

    method: str = "default"
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)  # the chain, with parameters
    auxiliary: dict[str, dict[str, Any]] = field(default_factory=dict)  # the rest, and [input]
    mask: str = "brain"
    reference: str = "brain"
    supplied: Form | None = None  # the field that the chain started from
    release: str = __version__
    as_published: bool = False
    departures: tuple[str, ...] = ()  # from the method's paper
    true_lengths: tuple[str, ...] = ()  # each "step.parameter" that the user set in millimetres
    plugins: tuple[str, ...] = ()  # packages with their versions
    # What was changed of the maps beside χ, where that bears on no value of χ or of its tables.
    besides: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def label(self) -> str:
        """Such as ``best-path+vsharp+tkd@0.3.0-1a2b3c``; then ``/4d5e6f`` for what is besides."""
        return self.chi_label + (f"/{_digest(self.besides)}" if self.besides else "")

    @property
    def chi_label(self) -> str:
        """Only maps that share it are comparable."""
        # Which departures matter depends on the scan's echoes, and the steps imply them all.
        content = asdict(self) | {"departures": None}
        for key in ("true_lengths", "plugins", "besides"):  # so that 0.2's maps keep their labels
            if key == "besides" or not content[key]:
                del content[key]
        return f"{'+'.join(self.steps) or self.method}@{self.release}-{_digest(content)}"


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:6]


@dataclass(frozen=True)
class WorkingFile:
    """An image or a transform that a node has made."""

    path: str
    mask: str | None = None  # the file that says where it has a value
    product: Product | None = None  # None if it is not published
    is_shared: bool = False  # among the methods
    inputs: tuple[str, ...] = ()  # the files that it was made from directly, by name
    steps: tuple[StepRecord, ...] = field(default=(), repr=False)  # all that led to it
    sources: dict[str, str] = field(default_factory=dict, repr=False)


class Written(NamedTuple):
    """A published file: its SHA-256, and whose it is."""

    digest: str
    method: str | None = None  # None if all share it
    product: str | None = None  # for a product's own image
    space: str | None = None


@dataclass(frozen=True)
class Result:
    """All that one node hands to the next: the working files so far, and how they were made.

    ``files`` has each product by its name; ``mask`` and ``field`` are the latest of their kind.
    """

    files: dict[str, WorkingFile] = field(default_factory=dict)
    steps: tuple[StepRecord, ...] = ()
    findings: tuple[Finding, ...] = ()  # about the scan; a step's are in its record
    sources: dict[str, str] = field(default_factory=dict)  # SHA-256 of the user's files, by path
    scan: dict[str, Any] = field(default_factory=dict)  # its facts, under their BIDS names
    # The phase_sign and mask_kind, and what else is no image: placements, names, the quality.
    values: dict[str, Any] = field(default_factory=dict)
    # The products that were not made: why, and whether that was a failure.
    missing: dict[str, tuple[str, bool]] = field(default_factory=dict)
    recipe: MapRecipe | None = None  # once the result is one method's alone
    written: dict[str, Written] = field(default_factory=dict)  # by path in the output folder
    # Nipype does not watch files inside a record, so this tells it when they were made anew.
    made_ns: int = 0

    def __deepcopy__(self, memo: object) -> "Result":
        return self  # it never changes, and Nipype would copy it several times a node

    @property
    def method(self) -> str | None:
        return self.recipe.method if self.recipe else None

    @property
    def is_brain(self) -> bool:
        return self.values.get("mask_kind", "brain") == "brain"

    @property
    def all_findings(self) -> list[Finding]:
        return [*self.findings, *(own for record in self.steps for own in record.findings)]

    def path(self, name: str) -> str | None:
        return self.files[name].path if name in self.files else None

    def products(self, use: Use | None = None) -> list[tuple[Product, WorkingFile]]:
        return [
            (file.product, file)
            for name, file in self.files.items()
            if file.product and file.product.name == name and use in (None, *file.product.uses)
        ]

    def own_products(self, use: Use | None = None) -> list[tuple[Product, WorkingFile]]:
        """A method's own, or if the result is no method's, those that all share."""
        return [own for own in self.products(use) if own[1].is_shared == (self.recipe is None)]

    def after(self, *steps: StepRecord, **files: WorkingFile) -> "Result":
        """With more steps, and with the files that they made."""
        steps = (*self.steps, *steps)
        made = {key: replace(own, steps=steps, sources=self.sources) for key, own in files.items()}
        return replace(self, steps=steps, files=self.files | made)

    def with_values(self, **values: Any) -> "Result":
        return replace(self, values=self.values | values)

    def aside(self, **fields: Any) -> "Result":
        """The start of a side branch, which brings none of these steps to what it joins."""
        return Result(sources=self.sources, **fields)


def joined(results: Sequence[Result]) -> Result:
    """The first, with all that the others have and it lacks."""
    first = results[0] if results else Result()

    def union(name: str) -> Any:
        merged = dict(getattr(first, name))
        for other in results[1:]:
            merged |= {key: v for key, v in getattr(other, name).items() if key not in merged}
        return merged

    return replace(
        first,
        steps=joined_steps([result.steps for result in results]),
        findings=tuple(dict.fromkeys(own for result in results for own in result.findings)),
        **{name: union(name) for name in ("files", "sources", "scan", "values", "missing")},
    )


def joined_steps(lists: Iterable[Sequence[StepRecord]]) -> tuple[StepRecord, ...]:
    """Each step once. A method that has a mask of its own is not said to have the others' too."""
    steps: list[StepRecord] = []
    for own in lists:
        has_mask = any(record.stage == "mask" for record in steps)
        steps += [s for s in own if s not in steps and not (has_mask and s.stage == "mask")]
    return tuple(steps)


def by_method(results: Sequence[Result]) -> tuple[Result, dict[str, Result]]:
    """What all methods share, and each method's own with that added."""
    shared = [result for result in results if result.recipe is None]
    methods = dict.fromkeys(filter(None, (result.method for result in results)))
    own = {m: joined([*(r for r in results if r.method == m), *shared]) for m in methods}
    return joined(shared), own
