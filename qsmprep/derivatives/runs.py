"""What the output folder knows of each acquisition: its record, and the files that it lists."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

from qsmprep.core.findings import Finding
from qsmprep.derivatives.quality import FILE_ENDING, Quality
from qsmprep.derivatives.record import MapRecord, Record
from qsmprep.derivatives.records import is_intact, read_record
from qsmprep.errors import InputError
from qsmprep.files.filenames import split_name


@dataclass
class Run:
    output_dir: Path
    record: Record
    quality: Quality | None = None
    # Listed files that are missing, changed or unreadable, as sentences for the user.
    faults: list[str] = field(default_factory=list)

    @classmethod
    def load(cls, output_dir: Path, record_file: Path) -> Self:
        """A record that cannot be read stands as a failed run."""
        if (record := read_record(record_file)) is None:
            name = record_file.name.removesuffix("_record.json")
            error = (
                f"The record {record_file.relative_to(output_dir)} is damaged, or a later release "
                "of qsmprep wrote it. Run the participant level again."
            )
            record = Record(name, split_name(record_file)[0], "failed", error)
        run = cls(output_dir, record)
        for path in run.outputs(FILE_ENDING):
            try:
                data = run.read(path)
                run.quality = None if data is None else Quality.from_bytes(data)
            except InputError as error:
                run.note_fault(path, f"is left out: {error}")
        return run

    @cached_property
    def maps(self) -> dict[str, MapRecord]:
        """The valid maps by method, whichever run made each and however the last one ended."""
        record = self.record
        return {
            method: own
            for method, own in record.maps.items()
            # An unfinished run may have replaced a map that is still listed.
            if record.status != "submitted"
            or is_intact(self.output_dir / own.path, record.outputs.get(own.path))
        }

    def outputs(self, ending: str) -> list[str]:
        """The listed files with this ending, but for those of a map that is no longer valid."""
        if self.record.status != "done" and not self.maps:
            return []
        lost = {f for m in self.record.maps.values() if m.method not in self.maps for f in m.files}
        return [path for path in self.record.outputs if path.endswith(ending) and path not in lost]

    def map_of(self, path: str) -> MapRecord | None:
        """The map that a listed file follows from, or None for a file that all share."""
        return next((own for own in self.maps.values() if path in own.files), None)

    def read(self, path: str) -> bytes | None:
        """A listed file's bytes, or None with a note of the fault if they are not as written."""
        try:
            data = (self.output_dir / path).read_bytes()
        except OSError as error:
            self.note_fault(path, f"is left out: it cannot be read ({error.strerror})")
            return None
        if hashlib.sha256(data).hexdigest() != self.record.outputs.get(path):
            self.note_fault(path, "is left out: it has changed since it was made")
            return None
        return data

    def note_fault(self, path: str, fault: str) -> None:
        self.faults.append(f"{path} {fault}. Run the participant level again.")

    @cached_property
    def warnings(self) -> list[Finding]:
        """Those of all its maps, and then the last run's own."""
        of_maps = [warning for own in self.maps.values() for warning in own.warnings]
        return list(dict.fromkeys([*of_maps, *self.run_warnings]))

    @property
    def run_warnings(self) -> list[Finding]:
        """Those that concern the output folder, and no map."""
        stale = [own for own in self.record.findings if own.code == "earlier-outputs"]
        return stale if self.record.status == "done" else []

    @property
    def state(self) -> str:
        """Failed or unfinished, as the last run was; else the worst verdict of its maps."""
        if self.record.status != "done":
            return "failed" if self.record.status == "failed" else "unfinished"
        verdicts = {own.verdict for own in self.maps.values()}
        return next((v for v in ("warnings", "unchecked", "passed") if v in verdicts), "unchecked")
