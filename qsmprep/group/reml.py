"""A linear mixed model whose covariance is a sum of known matrices, each times a variance.

The variances are found by restricted maximum likelihood (REML). This gives the estimates of
statsmodels' MixedLM in a small part of its time (docs/validation/group.md), and allows Kenward and
Roger's test, where MixedLM's z-test is too bold for a small study.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse

from qsmprep.group.visits import Codes, Floats

# Variances are in units of the residual variance of ordinary least squares. The floor keeps the
# covariance invertible where a subject's values agree exactly, as one segmentation's volumes do.
_LEAST_VARIANCE = 1e-6
# The likelihood may have two peaks, so a coarse search of the share within subjects comes first.
_WITHIN_SHARES = np.array([1, 0.8, 0.5, *np.geomspace(0.25, _LEAST_VARIANCE, 12)])
_LEAST_INFORMATION = 1e-8  # above the rounding errors that the least variance allows
_STEP_LENGTHS = 0.5 ** np.arange(6)
_MOST_STEPS, _LEAST_GAIN = 100, 1e-10


class Estimates(NamedTuple):
    contrasts: Floats
    se: Floats
    df: Floats
    variances: Floats


class _Scoring(NamedTuple):
    """The fit at given variances. In the comments, W is the inverse covariance and G a part."""

    coefficients: Floats
    covariance: Floats  # of the coefficients: C = (X'WX)⁻¹
    first: Floats  # X'WGWX, for each part
    second: Floats  # X'WGWGWX, for each pair of parts
    slope: Floats  # by which the deviance falls with each variance
    inverse_root: Floats  # R, where R'R is the inverse of the deviance's expected curvature
    is_told: NDArray[np.bool_]  # the rows of R that the data say anything about


class MixedModel:
    """The first part of the covariance is that of subjects, and no part links two subjects.

    Subjects with the same pattern of rows share their covariance, so only sums of products over
    them are needed, and a step's time does not grow with the study.
    """

    def __init__(self, parts: Sequence[sparse.sparray], subjects: Codes) -> None:
        order, sizes = np.argsort(subjects, kind="stable"), np.bincount(subjects)
        starts = np.cumsum(sizes) - sizes
        place = np.argsort(order) - starts[subjects]
        blocks = np.zeros((len(sizes), len(parts), sizes.max(), sizes.max()))
        for index, part in enumerate(map(sparse.coo_array, parts)):
            blocks[subjects[part.row], index, place[part.row], place[part.col]] = part.data
        patterns, kind, self._counts = np.unique(
            blocks.round(12), axis=0, return_inverse=True, return_counts=True
        )
        self._parts = patterns.swapaxes(0, 1)  # part, pattern, row, row
        members = [np.flatnonzero(kind.ravel() == index) for index in range(len(patterns))]
        self._rows = [order[starts[own, None] + np.arange(sizes[own[0]])] for own in members]
        is_row = np.array([np.arange(sizes.max()) < rows.shape[1] for rows in self._rows])
        self._is_entry = is_row[:, :, None] & is_row[:, None, :]
        self._padding = np.eye(sizes.max()) * ~self._is_entry

    def fit(self, matrix: Floats, values: Floats, contrasts: Floats) -> Estimates:
        """Each row of ``contrasts`` weighs the coefficients of ``matrix`` into one estimate."""
        both = np.column_stack([matrix, values])
        products = np.concatenate(
            [
                np.tensordot(own, own, (0, 0)).swapaxes(1, 2).reshape(-1, *2 * both.shape[1:])
                for own in (both[rows] for rows in self._rows)
            ]
        )
        variances, found = self._maximise(products)
        loadings = contrasts @ found.covariance
        plain = np.sum(loadings * contrasts, axis=1)
        # Kenward and Roger widen the errors, since the weights are only estimates.
        told = found.inverse_root[found.is_told]
        excess = found.second - found.first[:, None] @ found.covariance @ found.first
        widening = 4 * np.sum(loadings @ np.tensordot(told.T @ told, excess) * loadings, axis=1)
        # For one contrast, their degrees of freedom are Satterthwaite's. None are left to an
        # estimate whose error depends on a variance that the data cannot tell.
        gradient = np.sum(loadings @ found.first * loadings, axis=2)
        df = plain**2 / np.sum((found.inverse_root @ gradient) ** 2, axis=0)
        se = np.sqrt(plain + np.maximum(widening, 0))
        return Estimates(contrasts @ found.coefficients, se, df, variances)

    def _maximise(self, products: Floats) -> tuple[Floats, _Scoring]:
        """Fisher scoring, in which each step is a non-negative least squares problem."""
        others = len(self._parts) - 1
        tried = np.column_stack([1 - _WITHIN_SHARES, *[_WITHIN_SHARES / max(others, 1)] * others])
        tried, least = np.maximum(tried, _LEAST_VARIANCE), np.inf
        for _ in range(_MOST_STEPS):
            deviances = self._deviance(tried, products)
            if deviances.min() > least - _LEAST_GAIN:
                break
            least, variances = deviances.min(), tried[deviances.argmin()]
            found = self._score(variances, products)
            root = np.linalg.inv(found.inverse_root).T
            target = root @ (variances - _LEAST_VARIANCE) + found.inverse_root @ found.slope
            lengths = np.linalg.norm(root, axis=0)
            best = _LEAST_VARIANCE + optimize.nnls(root / lengths, target)[0] / lengths
            tried = variances + np.outer(_STEP_LENGTHS, best - variances)
        return variances, found

    def _covariances(self, variances: Floats) -> Floats:
        return np.tensordot(variances, self._parts, 1) + self._padding

    def _summed(self, blocks: Floats, products: Floats) -> Floats:
        """[X y]' B [X y], for each block-diagonal B."""
        return np.tensordot(blocks[..., self._is_entry], products, 1)

    def _deviance(self, variances: Floats, products: Floats) -> Floats:
        covariances = self._covariances(variances)
        summed = self._summed(np.linalg.inv(covariances), products)
        of_design, of_all = (np.linalg.slogdet(own)[1] for own in (summed[:, :-1, :-1], summed))
        of_rows = np.linalg.slogdet(covariances)[1] @ self._counts
        return of_rows + of_design + np.exp(of_all - of_design)

    def _score(self, variances: Floats, products: Floats) -> _Scoring:
        weights = np.linalg.inv(self._covariances(variances))
        weighted = weights @ self._parts
        pairs = weighted[:, None] @ weighted
        plain, first, second = (
            self._summed(own, products) for own in (weights, weighted @ weights, pairs @ weights)
        )
        covariance = np.linalg.inv(plain[:-1, :-1])
        residual = np.append(-covariance @ plain[:-1, -1], 1)
        traces = np.einsum("klpii,p->kl", pairs, self._counts)
        squares = first @ residual @ residual
        first, second = first[..., :-1, :-1], second[..., :-1, :-1]
        information = traces - 2 * np.tensordot(second, covariance)
        information += np.einsum("kij,lji->kl", covariance @ first, covariance @ first)
        # The variances may be a million times apart, so the information is scaled to invert it.
        scale = np.diag(traces) ** -0.5
        amounts, directions = np.linalg.eigh(information * np.outer(scale, scale))
        return _Scoring(
            -residual[:-1],
            covariance,
            first,
            second,
            slope=squares - information @ variances,
            inverse_root=(directions / np.sqrt(np.maximum(amounts, _LEAST_INFORMATION))).T * scale,
            is_told=amounts > _LEAST_INFORMATION,
        )
