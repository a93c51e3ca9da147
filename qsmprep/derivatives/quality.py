"""The quality file of one acquisition: its measures, its warnings and its figures."""

import json
from dataclasses import asdict, dataclass, field
from typing import Self

from qsmprep.core.findings import Finding
from qsmprep.derivatives.measures import finding_from_json
from qsmprep.errors import InputError

FORMAT_VERSION = 3
FILE_ENDING = "_desc-quality_stats.json"

Values = dict[str, float | None]  # by the names in `measures`; None where it cannot be measured


@dataclass(frozen=True)
class Region:
    name: str
    volume_ml: float
    # By method, in the voxels where all methods have a value.
    mean_ppm: dict[str, float]
    sd_ppm: dict[str, float]


@dataclass(frozen=True)
class FigureFile:
    kind: str
    method: str | None
    path: str  # in the output folder


@dataclass(frozen=True)
class Quality:
    scan: Values
    methods: dict[str, Values]
    warnings: list[Finding] = field(default_factory=list)  # as `Measure.finding` makes them
    is_brain: bool = True
    regions: list[Region] = field(default_factory=list)
    figures: list[FigureFile] = field(default_factory=list)

    def to_bytes(self) -> bytes:
        content = {"format": FORMAT_VERSION, **asdict(self)}
        content["warnings"] = [finding.to_json() for finding in self.warnings]
        return (json.dumps(content, indent=2, allow_nan=False) + "\n").encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        try:
            content = json.loads(data)
            if content.pop("format") not in range(1, FORMAT_VERSION + 1):
                raise ValueError("a later release of qsmprep wrote it")
            content["warnings"] = list(map(finding_from_json, content["warnings"]))
            for key, part in (("regions", Region), ("figures", FigureFile)):
                content[key] = [part(**entry) for entry in content[key]]
            return cls(**content)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"it is not a quality file that can be read ({error})") from error
