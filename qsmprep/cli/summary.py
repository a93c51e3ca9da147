"""What the user is told before and after a run."""

from pathlib import Path

from qsmprep.core.findings import Finding
from qsmprep.derivatives.record import Record, record_path
from qsmprep.derivatives.runs import Run
from qsmprep.engine.planning import Planner
from qsmprep.engine.settings import Settings
from qsmprep.engine.terminal import complain, log, say

_MOST_LISTED = 10


def list_left_out(planner: Planner, *, in_full: bool) -> None:
    """The dataset's warnings, and the files that were passed over; the log has them all."""
    root = planner.settings.bids_dir
    lines = [f"Warning: {warning}" for warning in planner.discovery.warnings]
    lines += [
        f"Left out {Path(path).relative_to(root)}: {why}"
        for path, why in planner.discovery.left_out
    ]
    shown = len(lines) if in_full else _MOST_LISTED
    for line in lines[:shown]:
        (complain if line.startswith("Warning") else say)(line)
    for line in lines[shown:]:
        log.info("%s", line)
    if lines[shown:]:
        say(f"The log has {len(lines) - shown} more such lines; --dry-run shows them all.")


class Summary:
    def __init__(self, settings: Settings, faults: list[str]) -> None:
        self._settings = settings
        self._records: list[Record] = []
        self._faults = list(faults)
        self._warned = self._unusable = 0

    def add(self, record: Record) -> None:
        self._records.append(record)
        for finding in record.findings:
            line = f"{record.name}: {finding.topic}: {finding.outcome}"
            log.info("%s %s", line, finding.evidence)
            if self._settings.verbose:
                say(line)
        if record.status == "failed":
            say(f"{record.name}: failed")
        if record.maps and record.status != "submitted":
            output_dir = self._settings.output_dir
            run = Run.load(output_dir, record_path(output_dir, record.name))
            methods_of: dict[Finding, list[str]] = {}
            for method in record.methods:
                for warning in run.maps[method].warnings if method in run.maps else ():
                    methods_of.setdefault(warning, []).append(method)
            methods_of |= {warning: [] for warning in run.run_warnings}
            is_done = record.status == "done"
            self._warned += is_done and bool(methods_of)
            self._unusable += is_done and any(
                own.do_not_use and own.affects("chi") for own in methods_of
            )
            for own, methods in methods_of.items():
                which = f" ({', '.join(methods)})" * (0 < len(methods) < len(record.methods))
                only = "" if own.affects("chi") else f" {record.titles(own)}"
                level = f"DO NOT USE{only}. " * own.do_not_use
                complain(f"{record.name}: warning{which}: {level}{own.heading}. {own.warning}")

    def add_fault(self, message: str) -> None:
        self._faults.append(message)

    def show(self, config_file: Path, log_file: Path) -> int:
        """Print it, and return the exit status."""
        output_dir = self._settings.output_dir
        done, failed, queued = (
            sorted((r for r in self._records if r.status == status), key=lambda r: r.name)
            for status in ("done", "failed", "submitted")
        )
        unusable = f", {self._unusable} not to be used" * bool(self._unusable)
        warned = f" ({self._warned} with warnings{unusable})" * bool(self._warned)
        counts = [f"{len(done)} done{warned}"]
        counts += [f"{len(queued)} submitted"] * bool(queued) + [f"{len(failed)} failed"]
        say(f"\n{', '.join(counts)}. In {output_dir}:")
        listed = [
            path for record in done for path in record.outputs if path.endswith("Chimap.nii.gz")
        ]
        if not self._settings.choices.no_reports:
            listed += dict.fromkeys(
                f"sub-{record.entities['sub']}.html" for record in self._records
            )
        for path in listed[:_MOST_LISTED]:
            say(f"  {path}")
        if more := listed[_MOST_LISTED:]:
            say(f"  and {len(more)} more maps and reports")
        if done:
            say("  logs/CITATION.md  (the methods paragraph)")
        say(f"  {config_file.relative_to(output_dir)}  (repeats this run)")
        say(f"  {log_file.relative_to(output_dir)}")
        if queued:
            say("The jobs write the maps and reports. Once they end, the same command sums up.")
        for line in [f"{r.name} failed: {r.error}" for r in failed] + self._faults:
            complain(line)
        return 1 if failed or self._faults else 0
