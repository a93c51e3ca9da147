"""A model fitted to each region and measure: the rows of ``effects.tsv``."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from qsmprep.errors import SetupError
from qsmprep.group.columns import IDENTITY, QUALITY
from qsmprep.group.covariates import Covariates
from qsmprep.group.design import Design, Undetermined, build_design, lone_levels, read_predictor
from qsmprep.group.entry import Entry, tabulated_products
from qsmprep.group.formula import Formula, parse_formula
from qsmprep.group.groups import Cells
from qsmprep.group.notes import Notes
from qsmprep.group.regional import RegionalValues
from qsmprep.group.regression import Fit, Regression
from qsmprep.group.visits import Nesting
from qsmprep.lists import grouped

Row = dict[str, Any]


@dataclass(frozen=True)
class Model:
    """The fits to one atlas, in one method's maps."""

    formula: Formula
    method: str
    atlas: str
    entries: list[Entry]
    nesting: Nesting  # of the entries
    design: Design  # of the observations
    rows: list[Row]


def read_formula(text: str, covariates: Covariates, entities: Collection[str]) -> Formula:
    """The model, if its columns can be trusted: a fit to misread cells would look no different."""
    for fault in covariates.unreadable:
        raise SetupError(f"No model can be fitted until this is mended. {fault}")
    own = [name for name in QUALITY if name not in IDENTITY or name == "session_id"]
    formula = parse_formula(text, dict.fromkeys([*covariates.columns, *own, *entities]))
    variables = dict(formula.variables)
    for name, variable in formula.variables.items():
        if name in covariates.ambiguous and not variable.categorical:
            raise SetupError(
                f"No model can be fitted until this is mended. {covariates.ambiguous[name]}"
            )
        levels = covariates.columns.get(name, {}).get("Levels")
        cells = {cells[name] for cells in covariates.cells.values() if name in cells}
        are_codes = isinstance(levels, dict) and cells <= levels.keys()  # as the sidecar says
        if are_codes or (name in entities and name not in covariates.columns):
            variables[name] = replace(variable, categorical=True)
    return replace(formula, variables=variables)


def fit_models(
    formula: Formula,
    atlases: Mapping[tuple[str, str], RegionalValues],
    cells: Cells,
    covariates: Covariates,
    notes: Notes,
) -> list[Model]:
    """One for each method and atlas. That one of several cannot be fitted is only a warning."""
    if not atlases:
        raise SetupError(
            "--model needs values by region, and no usable map has any. Run the participant level "
            'with --atlas; maps marked "do not use" enter only with --include-do-not-use.'
        )
    models, refusals, warnings = [], [], list[str]()
    already_left_out = notes.summary()[:3]
    for (method, atlas), regional in atlases.items():
        first_omission, of = len(notes.omissions), f"the model of {atlas}"
        entries = _complete(formula, regional.entries, cells, covariates, notes)
        try:
            nesting, design = _design(formula, entries, cells, warnings)
        except Undetermined as error:
            refusal = (
                f'The model "{formula.text}" cannot be fitted to {atlas} in the maps of the method '
                f"{method}: {error}"
            )
            if gaps := notes.omissions[first_omission:]:
                refusal += f" {len(gaps)} scan(s) are left out; {gaps[0].who}: {gaps[0].reason}."
            refusals.append(refusal)
            for entry in entries:
                notes.leave_out(entry, of, f"it cannot be fitted in the method {method}")
            continue
        included = set(entries)
        for gap in regional.gaps():
            if gap.entry in included:
                notes.leave_out(gap.entry, of, gap.reason, gap.region, gap.measure)
        mixed = _mixtures(formula, entries, regional)
        notes.biases += [
            f"The model of {atlas} in the method {method} pools {what}. Do not publish the effects "
            "that the column note of effects.tsv marks so."
            for what in mixed
        ]
        rows = _fit(design, nesting, entries, regional)
        recipes = ", ".join(sorted({entry.recipe or "" for entry in entries}))
        for row in rows:
            pools = [f"pools {what}" for what, hit in mixed.items() if row["measure"] in hit]
            note = "; ".join([*row["note"], *pools])
            row |= {"method": method, "atlas": atlas, "recipe": recipes, "note": note}
        models.append(Model(formula, method, atlas, entries, nesting, design, rows))
    if not models:
        raise SetupError(" ".join([refusals[0], *already_left_out]))
    notes.warnings += [*refusals, *dict.fromkeys(warnings)]
    return models


def _complete(
    formula: Formula, entries: Sequence[Entry], cells: Cells, covariates: Covariates, notes: Notes
) -> list[Entry]:
    complete = []
    for entry in entries:
        if lacking := [name for name in formula.variables if cells[entry].get(name) is None]:
            gap = covariates.gaps.get(entry.visit)
            reason = f"no value for {', '.join(lacking)}" + (f": {gap}" if gap else "")
            notes.leave_out(entry, "the model", reason)
        else:
            complete.append(entry)
    return complete


def _design(
    formula: Formula, entries: Sequence[Entry], cells: Cells, warnings: list[str]
) -> tuple[Nesting, Design]:
    if not entries:
        raise Undetermined("no scan has a value for each of its columns.")
    subjects = [entry.subject for entry in entries]
    predictors = {
        name: read_predictor(variable, [str(cells[e][name]) for e in entries], subjects, warnings)
        for name, variable in formula.variables.items()
    }
    categories = {
        " × ".join(term): list(zip(*(predictors[name].cells for name in term), strict=True))
        for term in formula.terms
        if all(predictors[name].levels for name in term)
    }
    nesting = Nesting.of([entry.entities for entry in entries], categories)
    design = build_design(formula, {name: p.observed(nesting) for name, p in predictors.items()})
    Regression(design.matrix[nesting.observation], design.coefficients, nesting)  # or too few
    warnings += lone_levels(design, [subjects[scan] for scan in nesting.first_scans])
    return nesting, design


def _mixtures(
    formula: Formula, entries: Sequence[Entry], regional: RegionalValues
) -> dict[str, list[str]]:
    """What the model pools though it cannot be compared, and the measures that this concerns."""
    found, measures = {}, list(regional.values)
    if "recipe" not in formula.variables and len({entry.recipe for entry in entries}) > 1:
        found["maps of different recipes or releases"] = measures
    if len({entry in regional.refined for entry in entries}) > 1:
        found["refined and unrefined labels"] = measures
    if "separation" not in formula.variables and len({e.separation for e in entries} - {None}) > 1:
        found["separations with and without R2"] = [
            measure
            for product in tabulated_products(entries)
            if {product.name, *product.made_from} & {"paramagnetic", "diamagnetic"}
            for measure in filter(product.has_column, measures)
        ]
    return found


def _fit(
    design: Design, nesting: Nesting, entries: Sequence[Entry], regional: RegionalValues
) -> list[Row]:
    included = set(entries)
    chosen = np.array([entry in included for entry in regional.entries])
    regressions: dict[bytes, Regression] = {}  # by which scans have a value
    rows = []
    for column, region in enumerate(regional.regions):
        for measure, values in regional.values.items():
            own = values[chosen, column]
            has = np.isfinite(own)
            poor = np.count_nonzero(regional.poorly_placed[chosen, column] & has)
            note = [f"the label is poorly placed in {poor} scan(s)"] if poor else []
            try:
                if (key := has.tobytes()) not in regressions:
                    matrix = design.matrix[nesting.observation[has]]
                    regressions[key] = Regression(matrix, design.coefficients, nesting.among(has))
                results = list(_results(design, regressions[key].fit(own[has])))
            except Undetermined as error:
                results = [{"not_fitted": str(error)}] * len(design.coefficients)
                note.append(f"not fitted: {error}")
            shared = vars(region) | {"measure": measure, "note": note}
            shared |= {"n": int(has.sum()), "n_visits": len(np.unique(nesting.visit[has]))}
            shared |= {"n_subjects": len(np.unique(nesting.subject[has]))}
            rows += [
                shared | {"term": coefficient.term, "baseline": coefficient.baseline} | result
                for coefficient, result in zip(design.coefficients, results, strict=True)
            ]
    fitted = (row for row in rows if "p" in row)
    for family in grouped(fitted, lambda row: (row["measure"], row["term"])).values():
        corrected = stats.false_discovery_control([row["p"] for row in family])
        for row, p_fdr in zip(family, np.atleast_1d(corrected).tolist(), strict=True):
            row["p_fdr"] = p_fdr
    return rows


def _results(design: Design, fit: Fit) -> Iterator[Row]:
    # A share of the mean says nothing of values on both sides of 0.
    mean = abs(fit.values.mean()) if fit.values.min() * fit.values.max() >= 0 else None
    each = zip(
        design.coefficients, fit.estimate, fit.se, fit.half_width, fit.df, fit.p, strict=True
    )
    for coefficient, estimate, se, half_width, df, p in each:
        spread = coefficient.spread
        yardstick = fit.residual_sd if spread is None else fit.values.std(ddof=1) / spread
        yield {
            "estimate": estimate,
            "ci_low": estimate - half_width,
            "ci_high": estimate + half_width,
            "p": p,
            "standardised_effect": estimate / yardstick,
            "relative_percent": mean and 100 * estimate / mean,
            "se": se,
            "t": estimate / se,
            "df": df,
            "model": "mixed" if fit.is_mixed else "linear",
        }
