"""A scan while it is being corrected."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from qsmprep.core.findings import Finding
from qsmprep.core.masking.size import head_size_factor, human_equivalent
from qsmprep.core.quality.ghosts import Ghosts, measure_ghosts
from qsmprep.core.types import Echoes, Grid
from qsmprep.files.geometry import Geometry
from qsmprep.scans.scan import InputOptions, Scan


@dataclass
class RawScan:
    """What each correction gets. It changes the echoes in place, and then says so by ``mended``."""

    echoes: Echoes
    geometry: Geometry
    scan: Scan
    options: InputOptions
    findings: dict[str, Finding] = field(default_factory=dict)  # of those before it, by code
    changes: int = 0

    @cached_property
    def ghosts(self) -> Ghosts | None:
        return measure_ghosts(self.echoes)

    @property
    def adult_grid(self) -> Grid:
        grid = self.geometry.grid
        return human_equivalent(grid, head_size_factor(self.echoes.magnitude[0], grid))

    def still_has(self, code: str) -> bool:
        return code in self.findings and self.findings[code].do_not_use

    def mended(self, *finding: Any) -> Finding:
        self.changes += 1
        return Finding(*finding)

    def phase_file(self, echo: int) -> str:
        time, files = self.scan.echo_times_s[echo], self.scan.files
        return next(f.path for f in files if f.part in ("phase", "imag") and time in f.echo_times_s)
