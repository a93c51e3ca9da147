"""Words and references for the steps that really ran."""

from collections.abc import Iterable, Sequence
from typing import Any

from qsmprep import __version__
from qsmprep.methods.citations import CITATIONS
from qsmprep.methods.results import MapRecipe, StepRecord


def reference_of(key: str) -> str:
    """A plug-in gives its references in full."""
    return str(CITATIONS.get(key, key))


def citations_of(steps: Iterable[StepRecord]) -> list[str]:
    return list(dict.fromkeys(key for record in steps for key in record.citations))


def describe_steps(steps: Sequence[StepRecord]) -> dict[str, Any]:
    """The keys of a sidecar that say how its image was made."""
    references = [reference_of(key) for key in citations_of(steps)]
    found: dict[str, dict[str, Any]] = {}
    for record in (record for record in steps if record.found):
        found.setdefault(record.step, {}).update(record.found)
    return {
        "EstimationAlgorithm": " ".join(
            f"{record.sentence}." for record in steps if record.sentence
        ),
        "EstimationReference": " ".join(references) or f"qsmprep {__version__}",
        "Parameters": {record.step: record.parameters_used for record in steps},
        "Findings": found,
    }


def methods_paragraph(recipe: MapRecipe, steps: Sequence[StepRecord]) -> tuple[str, list[str]]:
    """One map's paragraph, with numbered references, and their keys in that order."""
    opening = StepRecord(
        "qsmprep",
        f"Susceptibility maps were computed with qsmprep {recipe.release}, built on Nipype",
        ("gorgolewski2011",),
    )
    keys = citations_of([opening, *steps])
    sentences = []
    for record in (own for own in (opening, *steps) if own.sentence):
        numbers = ", ".join(str(keys.index(key) + 1) for key in record.citations)
        sentences.append(f"{record.sentence}{f' [{numbers}]' if numbers else ''}.")
    if recipe.as_published:
        sentences.append(f"The method '{recipe.method}' was run as published.")
    elif recipe.departures:
        listed = "; ".join(recipe.departures)
        sentences.append(f"The method '{recipe.method}' departed from its paper: {listed}.")
    return " ".join(sentences), keys
