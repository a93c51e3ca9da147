"""The group level's warnings, and the list of who is left out of what."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from qsmprep.group.entry import Entry
from qsmprep.group.visits import Visit
from qsmprep.lists import few_named

EVERYTHING = "everything"
NO_LESIONS = "no lesion mask, or an empty one"
NOT_CHOSEN = "not chosen by --participant-label, --session-label or --bids-filter-file"


class Omission(NamedTuple):
    participant_id: str
    session_id: str | None
    acquisition: str | None
    method: str | None
    left_out_of: str
    region: str | None
    measure: str | None
    reason: str

    @property
    def who(self) -> str:
        return self.acquisition or Visit(self.participant_id, self.session_id).name


@dataclass
class Notes:
    """What the user must be told, gathered along the way."""

    biases: list[str] = field(default_factory=list)  # warnings of what can pass for an effect
    warnings: list[str] = field(default_factory=list)  # all others
    omissions: list[Omission] = field(default_factory=list)

    def leave_out(
        self,
        entry: Entry,
        of: str,
        reason: str,
        region: str | None = None,
        measure: str | None = None,
    ) -> None:
        self.omissions.append(
            Omission(*entry.visit, entry.name, entry.method, of, region, measure, reason)
        )

    def leave_out_visit(self, visit: Visit, reason: str, acquisition: str | None = None) -> None:
        self.omissions.append(Omission(*visit, acquisition, None, EVERYTHING, None, None, reason))

    def read(self, entry: Entry, path: str, wanted_for: str) -> bytes | None:
        """A file's bytes, or None with a note if they are not as written."""
        if (data := entry.run.read(path)) is None:
            self.leave_out(entry, wanted_for, f"a file is damaged: {entry.run.faults.pop()}")
        return data

    def summary(self) -> list[str]:
        """The omissions as a few warnings. Those that the user expects need none."""
        names = defaultdict(list)
        for own in self.omissions:
            if own.reason not in (NOT_CHOSEN, NO_LESIONS):
                in_part = own.region or own.measure
                cause = "some values are missing" if in_part else own.reason.partition(": ")[0]
                names[own.left_out_of + (", in part" if in_part else ""), cause].append(own.who)
        return [
            f"Left out of {of} ({cause}): {few_named(who)}." for (of, cause), who in names.items()
        ]
