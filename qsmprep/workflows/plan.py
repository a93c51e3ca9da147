"""Everything that one acquisition's workflow is built from."""

from dataclasses import dataclass

from qsmprep.derivatives.record import Record
from qsmprep.derivatives.reuse import Reused
from qsmprep.derivatives.writing import Destination
from qsmprep.methods.recipe import Recipe
from qsmprep.scans.r2 import R2Source
from qsmprep.scans.scan import Scan
from qsmprep.spaces.anatomy import Anatomy
from qsmprep.workflows.nodes import Budget


@dataclass(frozen=True)
class Plan:
    scan: Scan
    recipe: Recipe
    reused: Reused
    anatomy: Anatomy
    r2: R2Source | None
    digests: dict[str, str]  # SHA-256 of every input, by path
    destination: Destination
    budget: Budget
    reports: bool
    initial_record: Record  # what is known before the run

    def sources(self, *files: str | None) -> dict[str, str]:
        """Those of these files that are the user's, with their digests."""
        return {file: self.digests[file] for file in files if file in self.digests}
