"""What is independent of what: subjects, their visits, and the runs of a visit."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.floating]
Codes = NDArray[np.intp]


class Visit(NamedTuple):
    """One subject in one session, however many scans were made then."""

    subject: str  # sub-01
    session: str | None  # ses-a; None where the dataset has no sessions

    @classmethod
    def of(cls, entities: Mapping[str, str]) -> Self:
        session = entities.get("ses")
        return cls(f"sub-{entities['sub']}", session and f"ses-{session}")

    @property
    def name(self) -> str:
        return "_".join(filter(None, self))


def run_of(entities: Mapping[str, str]) -> Hashable:
    """What the reconstructions of one run have in common. They share its noise."""
    return frozenset(item for item in entities.items() if item[0] != "rec")


@dataclass(frozen=True)
class Nesting:
    """Where each scan belongs, as a code for each.

    An observation is the mean of a visit's scans. Only a category that differs among them, such
    as ``acq``, gives a visit several.
    """

    subject: Codes
    visit: Codes
    run: Codes
    observation: Codes
    # Subjects and visits at each level of a category, to which each may respond in their own way.
    by_level: Mapping[str, Codes]

    @classmethod
    def of(
        cls, scans: Sequence[Mapping[str, str]], categories: Mapping[str, Sequence[Hashable]]
    ) -> Self:
        """From the scans' entities, and their levels in each category or interaction of them."""
        subject, visit = _codes(scan["sub"] for scan in scans), _codes(map(Visit.of, scans))
        by_level = {
            f"{unit} × {name}": _joint(codes, levels)
            for unit, codes in (("subject", subject), ("visit", visit))
            for name, levels in categories.items()
        }
        run = _codes(map(run_of, scans))
        return cls(subject, visit, run, _joint(visit, *categories.values()), by_level)

    def among(self, chosen: NDArray[np.bool_]) -> Self:
        units = (self.subject, self.visit, self.run, self.observation)
        subject, visit, run, observation = (_codes(own[chosen].tolist()) for own in units)
        by_level = {name: own[chosen] for name, own in self.by_level.items()}
        return type(self)(subject, visit, run, observation, by_level)

    @property
    def first_scans(self) -> Codes:
        """One for each observation."""
        return np.unique(self.observation, return_index=True)[1]

    def run_means(self) -> tuple[sparse.csr_array, Codes]:
        """The matrix that averages each run's reconstructions, and the observation of each."""
        runs = _joint(self.observation, self.run)
        return averaging(runs), self.observation[np.unique(runs, return_index=True)[1]]

    def means(self) -> sparse.csr_array:
        """The matrix that takes the scans' values to the observations'."""
        to_runs, observation = self.run_means()
        return averaging(observation) @ to_runs

    def finite_means(self, values: Floats) -> Floats:
        """The same means, over the scans that have a value; NaN where none has."""
        to_runs, observation = self.run_means()
        for means in (to_runs, averaging(observation)):
            with np.errstate(invalid="ignore"):
                values = (means @ np.nan_to_num(values)) / (means @ np.isfinite(values))
        return values


def averaging(codes: Codes) -> sparse.csr_array:
    """The matrix that gives the mean of the values with each code."""
    return sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(codes)))))


def _joint(*labels: Iterable[Hashable]) -> Codes:
    return _codes(zip(*labels, strict=True))


def _codes(labels: Iterable[Hashable]) -> Codes:
    """0, 1, 2 and so on, in the order of first appearance."""
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(label, len(seen)) for label in labels], np.intp)
