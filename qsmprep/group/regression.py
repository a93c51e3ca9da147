"""One linear model of visits, which knows what they have in common.

A visit's scans are averaged. The covariance of those means has a part for subjects and one for
visits, and where visits differ in their number of runs, one for runs. Parts that the study cannot
tell apart are one, so one visit a subject, with equally many runs, gives ordinary least squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from qsmprep.group.design import Coefficient, Undetermined, require_determined
from qsmprep.group.reml import MixedModel
from qsmprep.group.visits import Codes, Floats, Nesting, averaging

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Fit:
    """An entry of each array for each coefficient; the intercept is left out."""

    values: Floats  # those of the observations
    estimate: Floats
    se: Floats
    df: Floats
    residual_sd: float  # of one observation about the model, between and within subjects together
    is_mixed: bool

    @property
    def p(self) -> Floats:
        return 2 * stats.t.sf(np.abs(self.estimate / self.se), self.df)

    @property
    def half_width(self) -> Floats:
        return stats.t.ppf((1 + CONFIDENCE) / 2, self.df) * self.se


class Regression:
    """A design with a row for each scan, to which any number of measures can be fitted."""

    def __init__(self, matrix: Floats, coefficients: Sequence[Coefficient], nesting: Nesting):
        matrix, subjects = matrix[nesting.first_scans], nesting.subject[nesting.first_scans]
        require_determined(matrix, coefficients)
        _require_subjects(matrix, subjects)
        self._basis, triangle = np.linalg.qr(matrix)
        self._to_coefficients = np.linalg.inv(triangle)[1:]
        self._means = nesting.means()

        parts = covariance_parts(nesting)
        self._mean_diagonals = np.array([part.diagonal().mean() for part in parts.values()])

        # How far runs lie from their visit's mean tells their variance. That enters as rows of
        # its own, one for each degree of freedom, with neither effects nor a subject in common.
        to_runs, observation = nesting.run_means()
        self._deviations = to_runs - self._means[observation]
        self._repeats = (len(observation) - len(matrix)) * ("run" in parts)
        repeats = sparse.eye_array(self._repeats)
        self._model = MixedModel(
            [sparse.block_diag([own, repeats * (name == "run")]) for name, own in parts.items()],
            np.append(subjects, subjects.max() + 1 + np.arange(self._repeats)),
        )

    def fit(self, of_scans: Floats) -> Fit:
        values = self._means @ of_scans
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            raise Undetermined("all visits have the same value.")
        projected = self._basis.T @ values
        residuals, df = values - self._basis @ projected, len(values) - len(projected)
        if not (sd := np.sqrt(residuals @ residuals / df)) > 1e-8 * values.std():
            raise Undetermined("the model leaves no scatter to judge its effects by.")
        run_sd = np.linalg.norm(self._deviations @ of_scans) / np.sqrt(max(self._repeats, 1))
        found = self._model.fit(
            np.pad(self._basis, [(0, self._repeats), (0, 0)]),
            np.append(residuals, [run_sd] * self._repeats) / sd,
            self._to_coefficients,
        )
        return Fit(
            values,
            self._to_coefficients @ projected + sd * found.contrasts,
            sd * found.se,
            np.clip(found.df, 1, df),
            float(sd * np.sqrt(found.variances @ self._mean_diagonals)),
            is_mixed=len(self._mean_diagonals) > 1,
        )


def covariance_parts(nesting: Nesting) -> dict[str, sparse.csr_array]:
    """By what scatters. A part that is a multiple of an earlier one is left out."""
    means, parts = nesting.means(), dict[str, sparse.csr_array]()
    units = {"subject": nesting.subject, "visit": nesting.visit, **nesting.by_level}
    for name, codes in (units | {"observation": nesting.observation, "run": nesting.run}).items():
        part = _shared(means, codes)
        if all(abs(part / part.max() - own).max() > 1e-9 for own in parts.values()):
            parts[name] = part
    return parts


def _shared(means: sparse.csr_array, codes: Codes) -> sparse.csr_array:
    """The observations' covariance, if the scans with each code share a deviation of variance 1."""
    loadings = means @ sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    return loadings @ loadings.T


def _require_subjects(matrix: Floats, subjects: Codes) -> None:
    within = (matrix - (averaging(subjects) @ matrix)[subjects]) / np.linalg.norm(matrix, axis=0)
    between = matrix.shape[1] - int(np.linalg.matrix_rank(within, tol=1e-7))
    if between >= (count := subjects.max() + 1):
        raise Undetermined(
            f"{between} of its coefficients compare subjects, which takes more than the {count} "
            "subject(s) that can enter it. Use fewer terms."
        )
