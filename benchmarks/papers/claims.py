"""A paper's claims, what one trial measures of them, and the two forms that are tried."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.tables import table
from qsmprep.core.types import Estimate
from qsmprep.methods.recipe import make_recipe
from qsmprep.methods.steps import run_step

FORMS = ("published", "ours")
Figures = Mapping[str, float]


@dataclass(frozen=True)
class Claim:
    quantity: str  # what is measured, with its unit
    paper: str
    criterion: str  # what counts as reaching the claim, in a few words
    figures: tuple[str, ...]  # the names of what ``holds`` takes, in that order
    holds: Callable[..., bool]
    digits: int = 0

    def reached(self, figures: Figures) -> bool:
        return bool(self.holds(*(figures[name] for name in self.figures)))

    def cell(self, by_seed: Sequence[Figures]) -> str:
        """Each figure's mean over the seeds. The claim must hold for every seed."""
        means = (np.mean([figures[name] for figures in by_seed]) for name in self.figures)
        held = sum(map(self.reached, by_seed))
        verdict = {0: "**no**", len(by_seed): "yes"}.get(held, f"**{held} of {len(by_seed)}**")
        shown = (f"{round(mean, self.digits) + 0:.{self.digits}f}" for mean in means)
        return f"{', '.join(shown).replace('-', '−')}: {verdict}"


@dataclass(frozen=True)
class Panel:
    title: str
    image: NDArray[Any]  # one slice with square pixels, unless ``aspect`` says otherwise
    limit: float  # the grey scale runs from −limit to limit
    unit: str = "ppm"
    aspect: float = 1.0  # a pixel's height over its width


@dataclass(frozen=True)
class Trial:
    figures: dict[str, dict[str, float]]  # by form
    picture: list[list[Panel]]  # rows of equal length; a slice's first row is drawn lowest


def claims_table(claims: Sequence[Claim], trials: Sequence[Trial]) -> str:
    """A row for each claim that these trials measured."""
    by_form = [[trial.figures[form] for trial in trials] for form in FORMS]
    return table(
        "Claim | Paper | Criterion | As published | Ours",
        [
            (claim.quantity, claim.paper, claim.criterion, *map(claim.cell, by_form))
            for claim in claims
            if claim.figures[0] in by_form[0][0]
        ],
    )


def parameters_of(method: str, form: str) -> dict[str, dict[str, Any]]:
    """By step, the parameters that the command gives a method in this form."""
    return make_recipe([method], as_published=form == "published").chains[0].steps


def run(step: str, data: Mapping[str, Any], *layers: Mapping[str, Any], **changes: Any) -> Estimate:
    """A step as the command runs it, with its defaults under these parameters."""
    ours = {k: v for layer in layers for k, v in layer.items()}
    return run_step(step, data, ours | changes, adult_lengths=ours.keys() - changes)


def passed_on(data: Mapping[str, Any], estimate: Estimate) -> dict[str, Any]:
    """The data for the step after the one that gave this estimate."""
    weights = data.get("weights") if estimate.weights is None else estimate.weights
    return {**data, "field": estimate.values, "mask": estimate.mask, "weights": weights}
