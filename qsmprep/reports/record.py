"""What a run did to one acquisition. Reports and reruns are built on these records."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

from qsmprep.core.types import Decision
from qsmprep.files.atomic import publish

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Record:
    name: str  # sub-01_ses-a_run-1
    entities: dict[str, str]
    status: Literal["done", "failed", "submitted"]
    error: str | None = None  # names the file, the cause and the remedy
    # EchoTime, ImagingFrequency, Manufacturer, Shape, VoxelSize and B0Direction, where known.
    scan: dict[str, Any] = field(default_factory=dict)
    decisions: tuple[Decision, ...] = ()
    methods: tuple[str, ...] = ()
    methods_text: str = ""
    references: tuple[str, ...] = ()
    # SHA-256 by path in the output folder. A file that is not listed is not this run's.
    outputs: dict[str, str] = field(default_factory=dict)
    fingerprint: str = ""  # of the inputs, the settings and the code

    def write(self, output_dir: Path) -> None:
        content = json.dumps({"format": FORMAT_VERSION, **asdict(self)}, indent=2) + "\n"
        publish({record_path(output_dir, self.name): content.encode()})

    @classmethod
    def read(cls, path: Path) -> Self:
        content = json.loads(path.read_bytes())
        del content["format"]
        content["decisions"] = tuple(Decision(**entry) for entry in content["decisions"])
        for key in ("methods", "references"):
            content[key] = tuple(content[key])
        return cls(**content)


def record_path(output_dir: Path, name: str) -> Path:
    return output_dir / "logs" / name.partition("_")[0] / f"{name}_record.json"


def record_paths(output_dir: Path, subject: str = "*") -> list[Path]:
    return sorted(output_dir.glob(f"logs/sub-{subject}/*_record.json"))
