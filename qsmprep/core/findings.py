"""All that qsmprep concludes about a scan or a map is a finding, and each kind has a code."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple, Self

Level = Literal["info", "take note", "do not use"]


class Kind(NamedTuple):
    topic: str
    warns_that: str = ""  # for the manual; a kind without it never warns
    products: tuple[str, ...] = ()  # those that it affects first, if not all


_CHI, _R2STAR, _LABELS = ("chi",), ("r2star", "t2star"), ("regions",)
_SEPARATED = ("paramagnetic", "diamagnetic")

# Users' scripts go by these codes: add to them, and never rename one.
KINDS = {
    # The scan
    "echo-times": Kind("echo times", "The echo times were taken to be in milliseconds"),
    "echo-numbers": Kind("echo numbers", "An echo seems to be missing"),
    "repetition-time": Kind("repetition time", "The last echo comes after the next pulse"),
    "frequency": Kind("frequency", "The imaging frequency is in doubt"),
    "phase-label": Kind("phase label", "The sidecar calls the phase filtered"),
    "phase-scale": Kind("phase scale", "The scale of the stored phase is in doubt"),
    "phase-interpolation": Kind("phase interpolation", "The phase was interpolated across wraps"),
    "phase-filter": Kind("phase filter", "The phase looks high-pass filtered"),
    "weightless-voxels": Kind("voxels without weight"),
    "magnitude-scale": Kind("magnitude scale"),
    "coils": Kind("coils", "Only one of several coils was found"),
    "slice-alternation": Kind("slice alternation", "Every other slice still has π added"),
    "slice-offsets": Kind("slice offsets", "The phase or the field steps from slice to slice"),
    "bipolar-ramp": Kind("bipolar ramp", "Odd and even echoes still differ by a ramp"),
    "echo-offsets": Kind("phase offsets of echoes", "An echo still has a phase of its own"),
    "echo-scaling": Kind("scaling of echoes", "The magnitudes were scaled apart", _R2STAR),
    "ghosts": Kind("ghosts", "Motion or breathing has left ghosts"),
    "slice-gaps": Kind("slice gaps", "The slices do not touch"),
    "b0-direction": Kind("B0 direction", "The header's direction of B0 is in doubt", _CHI),
    "phase-sign": Kind(
        "phase sign", "The map may be inverted", ("total_field", "local_field", "chi", "swi")
    ),
    # The mask
    "supplied-mask": Kind("mask", "The supplied mask was resampled by the headers"),
    "anatomy": Kind("anatomy", "The scan is not of a head"),
    "rate-of-decay": Kind("rate of decay", "The echo times or the field strength may be wrong"),
    "mask-size": Kind("mask size", "The mask does not have a brain's size"),
    "voxel-size": Kind("voxel size", "The voxels are too coarse for small structures"),
    "field-of-view": Kind("coverage", "The field of view cuts the brain or the object"),
    # The steps
    "strong-sources": Kind("strong sources", "Metal, air or a void spoils the field round it"),
    "rough-tissue": Kind("rough tissue", "The mask holds muscle, fat or bone"),
    "field-units": Kind("units of the field", "A field given to a function cannot be in ppm"),
    "one-echo": Kind("one echo", "Slow trends across the map are uncertain"),
    "fringe-line": Kind("fringe line", "The coils were combined poorly"),
    "unreliable-field": Kind("unreliable field", "Much of the field could not be measured"),
    "unreliable-surface": Kind("unreliable surface", "Much of the surface has no value"),
    "steep-phase": Kind("steep phase", "The phase near air is too steep for the method"),
    "shaded-map": Kind("shaded map", "Spoiled phase at the surface shades the map"),
    "unfit-geometry": Kind("unfit geometry", "The object's geometry does not explain its field"),
    "unfit-method": Kind("unfit method", "The method is not meant for a head", _CHI),
    "homodyne-filter": Kind("homodyne filter", "Large structures read low"),
    "not-converged": Kind("no convergence", "The inversion was stopped early"),
    "not-made": Kind("missing map", "A map that was asked for could not be made"),
    "step-warning": Kind("a step's warning", "A step of release 0.1 or 0.2 warned", _CHI),
    # Source separation
    "r2-source": Kind("R2", products=("r2",)),
    "r2-fit": Kind("R2 fit", "The spin-echo scan has too few echoes", ("r2",)),
    "r2-alignment": Kind("R2 alignment", "R2 could not be registered", ("r2",)),
    "r2-coverage": Kind("R2 coverage", "R2 covers only part of the map", _SEPARATED),
    "separation": Kind("source separation", "R2 is often above R2*", _SEPARATED),
    "separation-echoes": Kind("echoes for separation", "The echoes span too little", _SEPARATED),
    # Labels and spaces
    "registration": Kind("registration", "The brains overlap poorly", ("regions", "spaces")),
    "labels": Kind("labels", "A nucleus's label does not fit the maps", _LABELS),
    "segmentation": Kind("segmentation", "It was resampled by the headers", _LABELS),
    "lesion-mask": Kind("lesion mask", "It was resampled by the headers, or not used", _LABELS),
    # The folders
    "derivatives": Kind("derivatives"),
    "earlier-outputs": Kind("earlier outputs", "Outdated files remain in the output folder"),
    # Quality measures
    "low-snr": Kind("signal-to-noise ratio", "The scan is very noisy"),
    "unreliable-phase": Kind("unreliable phase", "Much of the mask has no usable phase"),
    "echo-misfit": Kind("disagreement between echoes", "The phase does not grow evenly"),
    "echo-shift": Kind("shift between echoes", "The echoes' images do not line up"),
    "scalp-in-mask": Kind("scalp in the mask", "The mask holds skull and scalp"),
    "low-coverage": Kind("coverage of the map", "Most of the mask has no value", _CHI),
    "unexplained-field": Kind("field left unexplained", "The map does not give the field", _CHI),
    "streaking": Kind("streaking", "The map has streaks", _CHI),
    "b0-mismatch": Kind("error in the direction of B0", "The field shows another B0", _CHI),
    "chi-spread": Kind("spread of susceptibility", "The values are not a brain's", _CHI),
}


@dataclass(frozen=True)
class Finding:
    """Something concluded about a scan or a map, for the log, the sidecars and the report.

    Parameters
    ----------
    code : str
        Its kind, in lower case with hyphens. A plug-in makes up its own.
    outcome : str
        What was concluded, in a few words.
    evidence : dict
        What was measured, as plain JSON values.
    warning : str, optional
        Set it when the user should look: what it costs, and what to do about it.
    do_not_use : bool
        The warning means that the values cannot be published, and not merely "take note".
    products : tuple of str
        The products that it affects; all that is made from them is affected too. Unless its code
        names some, they are those of its step, or all for a finding about the scan.
    topic : str
        Its heading, if not its code's.
    """

    code: str
    outcome: str
    evidence: dict[str, Any] = field(default_factory=dict)
    warning: str | None = None
    do_not_use: bool = False
    # Methods that share a finding make different products from it.
    products: tuple[str, ...] = field(default=(), compare=False)
    topic: str = ""

    def __post_init__(self) -> None:
        kind = KINDS.get(self.code) or Kind(self.code.replace("-", " "))
        object.__setattr__(self, "topic", self.topic or kind.topic)
        object.__setattr__(self, "products", tuple(self.products or kind.products))

    def __hash__(self) -> int:
        return hash((self.code, self.outcome, self.warning))

    @property
    def level(self) -> Level:
        return "info" if not self.warning else "do not use" if self.do_not_use else "take note"

    @property
    def heading(self) -> str:
        return self.topic[:1].upper() + self.topic[1:]

    def affects(self, *products: str) -> bool:
        return not self.products or any(name in self.products for name in products)

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"level": self.level, "products": list(self.products)}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        known = {key: value for key, value in content.items() if key != "level"}
        if "code" not in known:  # releases before 0.3 had only topics
            topics = (known["topic"], known["topic"].partition(" of ")[0])
            codes = (code for code, kind in KINDS.items() if kind.topic in topics)
            known["code"] = next(codes, "step-warning")
        return cls(**known)
