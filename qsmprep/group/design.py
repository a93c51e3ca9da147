"""The design matrix of a model: what each column is taken for, and whether the data suffice."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product, takewhile
from math import prod

import numpy as np
from numpy.typing import NDArray

from qsmprep.errors import SetupError, suggest
from qsmprep.group.cells import loose, number
from qsmprep.group.formula import Formula, Variable
from qsmprep.group.visits import Floats, Nesting
from qsmprep.lists import few_named, quoted

# The baseline that a reader expects, where the model names none.
_CONTROLS = re.compile(
    r"(healthy|normal)?(controls?|ctrl|ctl|con)|hc|nc|cn|healthy|normal|placebo|sham|vehicle"
    r"|wt|wildtype|(ses)?(baseline|bl|pre)"
)
_MISSING_CODES = (-9999, 9999, -999, 999, -99, -9)
_MOST_CODES = 6  # so few different numbers may well be the codes of a category
# So few leave wide gaps by chance. Chosen so that under 1% of normal samples of five or more are
# found to have a far number.
_FEW_SUBJECTS = 10


class Undetermined(SetupError):
    """The data do not determine the model."""


@dataclass(frozen=True)
class Predictor:
    """One column of the table, over the scans or the observations of a model."""

    name: str
    cells: Sequence[str]
    levels: tuple[str, ...]  # the baseline first; empty for a number

    @property
    def numbers(self) -> Floats:
        return np.array(self.cells, float)

    def subjects_by_level(self, subjects: Sequence[Hashable]) -> Counter[str]:
        return Counter(cell for cell, _ in set(zip(self.cells, subjects, strict=True)))

    def observed(self, nesting: Nesting) -> "Predictor":
        """A number that differs among a visit's scans is averaged, as their values are."""
        if self.levels:
            return replace(self, cells=[self.cells[scan] for scan in nesting.first_scans])
        return replace(self, cells=[f"{mean:.12g}" for mean in nesting.means() @ self.numbers])


@dataclass(frozen=True)
class Coefficient:
    term: str  # group[patient]:age
    baseline: str  # what it is measured from: group=control, age=61.5
    # One standard deviation of its numbers; None if it is a difference between levels alone.
    spread: float | None


@dataclass(frozen=True)
class Design:
    predictors: dict[str, Predictor]
    coefficients: list[Coefficient]
    matrix: Floats  # the intercept, then a column for each coefficient


def read_predictor(
    variable: Variable, cells: Sequence[str], subjects: Sequence[str], warnings: list[str]
) -> Predictor:
    """A column of numbers is a number, unless they are just 0 and 1, or 1 and 2."""
    name = variable.column
    values = {cell: number(cell) for cell in cells}
    numbers = {value for value in values.values() if value is not None}
    words = [cell for cell, value in values.items() if value is None]
    # Such as 061Y or 61 years, which as a category would use up the degrees of freedom.
    with_units = sum(bool(re.match(r"[-+<>(]?\d", word)) for word in words) > _MOST_CODES
    if not variable.categorical and words and (len(numbers) > len(words) or with_units):
        raise SetupError(
            f'The column "{name}" holds numbers, but "{words[0]}" for '
            f"{subjects[cells.index(words[0])]}. Write a number or n/a there; if the column is a "
            f"category, write C({name}) in the model."
        )
    if not (variable.categorical or words or numbers in ({0, 1}, {1, 2})):
        predictor = Predictor(name, cells, ())
        warnings += _like_codes(name, numbers, len(set(subjects)))
        warnings += _far_numbers(name, predictor.numbers, np.array(subjects))
        return predictor
    if not words:  # 1 and 1.0 are one level
        cells = [f"{values[cell]:.15g}" for cell in cells]
    counts = Counter(cells)
    levels = sorted(counts, key=_natural_order if words else float)
    baseline = _baseline(variable, levels, counts)
    return Predictor(name, cells, (baseline, *(level for level in levels if level != baseline)))


def _like_codes(name: str, numbers: set[float], subjects: int) -> Iterator[str]:
    if 2 < len(numbers) <= min(_MOST_CODES, subjects / 2):
        yield (
            f'"{name}" is taken as a number, with one slope, though it has only the values '
            f"{', '.join(f'{value:g}' for value in sorted(numbers))}. If they are codes, write "
            f"C({name}) in the model."
        )


def _far_numbers(name: str, numbers: Floats, subjects: NDArray[np.str_]) -> Iterator[str]:
    """A warning of the few subjects whose leverage decides a slope, as an age in months does.

    They lie further from the other values than those span. Several at once cannot hide each other,
    and a usual code for a missing value is named however many have it.
    """
    count, distance = len(set(subjects)), np.abs(numbers - np.median(numbers))
    extremes = takewhile(
        lambda is_far: len(set(subjects[is_far])) <= min(max(3, count / 10), count / 4),
        (distance >= limit for limit in np.unique(distance)[::-1]),
    )
    suspects = [(is_far, 1 + (_FEW_SUBJECTS / count) ** 2) for is_far in extremes][::-1]
    is_code = np.isin(numbers, _MISSING_CODES)
    for is_far, spans in [(is_code, 1), *suspects]:
        if is_far.all() or not is_far.any():
            continue
        low, high = numbers[~is_far].min(), numbers[~is_far].max()
        if np.maximum(numbers - high, low - numbers)[is_far].min() <= spans * (high - low):
            continue
        squares = (numbers - numbers.mean()) ** 2
        far = zip(numbers[is_far], subjects[is_far], strict=True)
        listed = few_named(f"{value:g} for {who}" for value, who in far)
        yield (
            f'"{name}" has the value {listed}, far from its others ({low:g} to '
            f"{high:g}). That is {squares[is_far].sum() / squares.sum():.0%} of the leverage on "
            "its slope. Check the unit; if it stands for a missing value, write n/a."
        )
        return


def _natural_order(level: str) -> tuple[list[tuple[str, int]], str]:
    """So that ses-2 comes before ses-10, and control before PD."""
    parts = re.findall(r"([^0-9]*)([0-9]{0,18})", level.casefold())
    return [(text, int(digits or -1)) for text, digits in parts], level


def _baseline(variable: Variable, levels: Sequence[str], counts: Counter[str]) -> str:
    if (wanted := variable.baseline) is None:
        controls = [level for level in levels if _CONTROLS.fullmatch(loose(level))]
        return max(controls, key=counts.__getitem__, default=levels[0])
    if wanted in levels:
        return wanted
    value = number(wanted)
    alike = [
        level
        for level in levels
        if loose(level) in (loose(wanted), loose(f"ses-{wanted}"))
        or (value is not None and number(level) == value)
    ]
    if len(alike) != 1:
        raise Undetermined(
            f'no scan in it has the baseline "{wanted}" in "{variable.column}". '
            f"{suggest(wanted, levels)}"
        )
    return alike[0]


def build_design(formula: Formula, predictors: Mapping[str, Predictor]) -> Design:
    """Each level is compared with its baseline, and each number is centred on its mean.

    Centring changes nothing without interactions. With one, it puts a group's effect at the
    mean age, not at birth.
    """
    parts = {name: _columns(predictor) for name, predictor in predictors.items()}
    count = len(next(iter(predictors.values())).cells)
    if count <= (needed := 1 + sum(prod(len(parts[n]) for n in term) for term in formula.terms)):
        many = [f'"{p.name}" has {len(p.levels)} levels' for p in predictors.values() if p.levels]
        raise Undetermined(
            f"it has {needed} coefficients, which takes more than the {count} visit(s) that can "
            f"enter it{' (' + ', '.join(many) + ')' if many else ''}. Use fewer terms."
        )
    coefficients, columns = [], [np.ones(count)]
    for term in formula.terms:
        # An effect holds at the baseline of whatever it interacts with.
        partners = {name for other in formula.terms if set(term) <= set(other) for name in other}
        baseline = ", ".join(
            f"{name}={own.levels[0] if own.levels else format(own.numbers.mean(), '.4g')}"
            for name, own in predictors.items()
            if name in partners and (own.levels or name not in term)
        )
        spreads = [predictors[n].numbers.std(ddof=1) for n in term if not predictors[n].levels]
        for chosen in product(*(parts[name].items() for name in term)):
            label = ":".join(label for label, _ in chosen)
            coefficients.append(Coefficient(label, baseline, prod(spreads) if spreads else None))
            columns.append(np.prod([column for _, column in chosen], axis=0))
    design = Design(dict(predictors), coefficients, np.column_stack(columns))
    require_determined(design.matrix, coefficients)
    return design


def _columns(predictor: Predictor) -> dict[str, Floats]:
    name, cells = predictor.name, np.array(predictor.cells)
    if len(predictor.levels or set(predictor.numbers)) == 1:
        raise Undetermined(
            f'every scan that can enter it has "{cells[0]}" in "{name}". Leave that column out.'
        )
    if not predictor.levels:
        return {name: predictor.numbers - predictor.numbers.mean()}
    return {f"{name}[{level}]": (cells == level).astype(float) for level in predictor.levels[1:]}


def require_determined(matrix: Floats, coefficients: Sequence[Coefficient]) -> None:
    """Refuse a design with a column that follows from the others, and name them."""
    if len(matrix) <= matrix.shape[1]:
        raise Undetermined(f"only {len(matrix)} visit(s) have a value, which is too few.")
    lengths = np.linalg.norm(matrix, axis=0)
    scaled = matrix / np.where(lengths > 0, lengths, 1)
    is_new = np.abs(np.diag(np.linalg.qr(scaled, mode="r"))) > 1e-7
    if is_new.all():
        return
    first = int(np.argmin(is_new))
    term = coefficients[first - 1].term
    if not lengths[first]:
        raise Undetermined(f"no scan has {term}. Merge levels, or leave that term out.")
    weights = np.linalg.lstsq(scaled[:, :first], scaled[:, first], rcond=None)[0][1:]
    others = [own.term for own, w in zip(coefficients, weights, strict=False) if abs(w) > 1e-6]
    if not others:
        raise Undetermined(f"{term} is the same in all scans. Leave that term out.")
    raise Undetermined(
        f"{term} follows from {few_named(others)}, so their effects cannot be told "
        "apart. Leave one of them out."
    )


def lone_levels(design: Design, subjects: Sequence[str]) -> Iterator[str]:
    """Warnings of levels that one subject stands for, which are often slips of the pen."""
    for name, predictor in design.predictors.items():
        counts = predictor.subjects_by_level(subjects)
        if lone := [level for level in predictor.levels if counts[level] == 1]:
            yield (
                f'In "{name}", only one subject has {quoted(lone)}. Check the spelling: such an '
                "effect says nothing about a group."
            )
