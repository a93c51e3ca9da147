"""What discovery hands to the reader, and the user's say in how input is read."""

from dataclasses import asdict, dataclass, field
from math import isfinite
from typing import Any, Literal, Self

from qsmprep.core.findings import Finding
from qsmprep.errors import SetupError

Part = Literal["mag", "phase", "real", "imag"]

FILTERED_REMEDY = (
    "Susceptibility would come out far too low. Export the unfiltered phase, or the real and "
    "imaginary parts. To go on regardless, set allow_filtered_phase = true under [input] in "
    "--config."
)
FIELD_RANGE_T = (0.01, 30.0)
FREQUENCY_RANGE_MHZ = (0.4, 1300.0)


@dataclass(frozen=True)
class InputOptions:
    """The ``[input]`` section of the configuration."""

    # The values, after the header's scaling, that stand for −π and π.
    phase_range: tuple[float, ...] | None = None
    # Either one overrules the sidecars; the frequency overrules the field strength.
    field_strength_t: float | None = None
    imaging_frequency_mhz: float | None = None
    allow_filtered_phase: bool = False
    correct_slice_alternation: bool = True
    correct_bipolar_ramp: bool = True
    ignore_filled_background: bool = True
    allow_interpolated_phase: bool = False
    correct_slice_offsets: bool = True
    correct_echo_offsets: bool = True
    correct_echo_scaling: bool = True
    downweight_ghosted_echoes: bool = True

    def __post_init__(self) -> None:
        ends = self.phase_range
        if ends is not None and not (
            len(ends) == 2 and all(map(isfinite, ends)) and ends[0] < ends[1]
        ):
            raise SetupError(
                f"[input] phase_range is {list(ends)}. Give the two values that stand for "
                "−π and π, the lower first, like [-4096, 4096]."
            )
        for key, (low, high) in (
            ("field_strength_t", FIELD_RANGE_T),
            ("imaging_frequency_mhz", FREQUENCY_RANGE_MHZ),
        ):
            value = getattr(self, key)
            if value is not None and not low <= value <= high:
                raise SetupError(f"[input] {key} is {value}. Give a value from {low} to {high:g}.")


@dataclass(frozen=True)
class ScanFile:
    path: str
    part: Part
    echo_times_s: tuple[float, ...]  # one for each volume, in the file's order
    coil: str | None = None


@dataclass(frozen=True)
class Scan:
    """The files of one acquisition: two parts of each echo, from each coil."""

    files: tuple[ScanFile, ...]
    frequency_mhz: float
    metadata: dict[str, Any] = field(default_factory=dict)  # the few sidecar keys that matter
    findings: tuple[Finding, ...] = ()

    @property
    def echo_times_s(self) -> tuple[float, ...]:
        return tuple(sorted({time for file in self.files for time in file.echo_times_s}))

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values."""
        return {
            "files": [{**asdict(f), "echo_times_s": list(f.echo_times_s)} for f in self.files],
            "frequency_mhz": self.frequency_mhz,
            "metadata": dict(self.metadata),
            "findings": [asdict(finding) for finding in self.findings],
        }

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> Self:
        files = tuple(
            ScanFile(file["path"], file["part"], tuple(file["echo_times_s"]), file["coil"])
            for file in content["files"]
        )
        findings = tuple(Finding(**entry) for entry in content["findings"])
        return cls(files, content["frequency_mhz"], dict(content["metadata"]), findings)
