"""A model in words, for a paper's methods."""

from collections import Counter
from collections.abc import Sequence

from qsmprep.group.effects import Model
from qsmprep.group.lesions import LESIONS
from qsmprep.group.regression import covariance_parts
from qsmprep.lists import grouped


def describe_model(model: Model) -> str:
    subjects = model.nesting.subject[model.nesting.first_scans].tolist()
    predictors = []
    for own in model.design.predictors.values():
        counts = own.subjects_by_level(subjects)
        levels = "; ".join(f"{level}, n = {counts[level]}" for level in own.levels)
        predictors.append(f"{own.name} ({levels})" if levels else own.name)
    predictors += [f"the interaction {' × '.join(t)}" for t in model.formula.terms if t[1:]]
    what = "each region's values"
    if model.atlas == LESIONS:
        what = "the lesions' number, their total volume and their volume-weighted mean values"
    scans, visits = len(model.entries), len({entry.visit for entry in model.entries})
    units = "scans" if scans == len(set(subjects)) else "visits"
    sentences = [
        f"In {visits} {units} of {len(set(subjects))} subjects, {what} were modelled on "
        f"{_listed(predictors)}, {_fit(model)}."
    ]
    if scans > len(subjects):
        apart = ", apart for each level of the model's categories" * (len(subjects) > visits)
        sentences.append(f"The {scans} scans were first averaged within each visit{apart}.")
    return " ".join([*sentences, _correction(model)])


def _fit(model: Model) -> str:
    parts = list(covariance_parts(model.nesting))
    if len(parts) == 1:
        return "by ordinary least squares"
    # The finest part but the runs' is the residual.
    intercepts = [name for name in parts if name != "run"][:-1]
    features = [f"a random intercept for each {_listed(intercepts)}"] * bool(intercepts)
    features += ["a variance that falls with a visit's number of runs"] * ("run" in parts)
    return f"with {_listed(features)} (restricted maximum likelihood; Kenward and Roger's test)"


def _correction(model: Model) -> str:
    """A region that cannot be fitted is no part of it, and that may differ by measure."""
    fitted = [row for row in model.rows if "p" in row and row["term"] == model.rows[0]["term"]]
    has_sides = any(row["hemisphere"] == "both" for row in fitted)
    text = "Left and right were fitted apart, and pooled by volume. " * has_sides
    regions_fitted = Counter(row["measure"] for row in fitted)
    measures = grouped(regions_fitted, regions_fitted.__getitem__)
    if max(measures, default=0) < 2:
        return f"{text}The p-values are two-sided."
    usual, *others = sorted(measures, key=lambda count: -len(measures[count]))
    regions = f"all {usual} regions"
    if any("p" not in row for row in model.rows):
        regions = f"the {usual} region{'s' * (usual > 1)} that could be fitted"
    if others:
        regions += f" ({'; '.join(f'{count} for {_listed(measures[count])}' for count in others)})"
    return (
        f"{text}For each measure and term, two-sided p-values were corrected for the false "
        f"discovery rate (Benjamini and Hochberg) over {regions}"
        f"{', pooled ones included' * has_sides}."
    )


def _listed(names: Sequence[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
