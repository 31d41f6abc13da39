"""Relative residuals that the units of the rows and columns cannot make small."""

from functools import cached_property

import numpy as np

from codedinv_tasks.solvers.analysis import rank
from codedinv_tasks.solvers.analysis.tolerances import DEFAULT_TOL
from codedinv_tasks.solvers.interface import Array, Problem
from codedinv_tasks.solvers.primitives.magnitudes import (
    EPSILON,
    column_norms,
    frobenius_norm,
    ratios,
    reciprocals,
)
from codedinv_tasks.solvers.primitives.products import adjoint_times, times
from codedinv_tasks.solvers.scaling import balancing
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_ROUNDINGS = 8


def balanced(problem: Problem) -> Scaling:
    """Return the scaling that undoes the units. For least squares, zeros and noise get zero."""
    matrix, settings = problem.matrix, problem.settings
    rows, columns = matrix.shape
    if not settings.pseudo:
        return balancing.balance(matrix)
    live = Scaling(
        rank.column_scales(matrix.T, settings) if rows <= columns else column_norms(matrix.T),
        rank.column_scales(matrix, settings) if rows >= columns else column_norms(matrix),
    )
    return balancing.balance(matrix, live if live.rows.any() and live.columns.any() else None)


class Residuals:
    """Measures r = b − M x for the matrix as given, and for the balanced K = R M C.

    `weights` is a row scaling W that leaves the least-squares solutions as they are; by default
    there is none. Those solutions have Mᴴ W² r = 0, which is Kᴴ s = 0 for s = R⁻¹ W² r.
    """

    def __init__(self, problem: Problem, scaling: Scaling, weights: Array | None = None) -> None:
        self._matrix, self._pseudo = problem.matrix, problem.settings.pseudo
        self.scaling = scaling
        rows = scaling.rows
        self._stretch = (reciprocals(rows) * (1.0 if weights is None else weights)) ** 2
        self._stretch /= self._stretch.max()
        self.is_plain = all(side.min() == side.max() for side in (rows, scaling.columns))
        """Whether the two measures are the same."""

    def as_given(self, rhs: Array, values: Array, forgiven: float = 0.0) -> Array:
        """Return each ‖r‖/‖b‖; for least squares ‖Mᴴr‖/(‖M‖_F ‖r‖) if that is smaller.

        `forgiven` is a tolerance. Where the second ratio exceeds it by no more than the rounding
        error in r can explain, the tolerance itself is returned.
        """
        rows, columns = map(np.ones, self._matrix.shape)
        norm = self._norm if self._pseudo else 0.0
        return self._measure(rhs, values, Scaling(rows, columns), rows, norm, forgiven)

    def scaled(self, rhs: Array, values: Array, forgiven: float = 0.0) -> Array:
        """Return each ‖R r‖/‖R b‖; for least squares ‖Kᴴs‖/(‖K‖_F ‖s‖) if that is smaller."""
        return self._measure(rhs, values, self.scaling, self._stretch, self._scaled_norm, forgiven)

    def _measure(
        self,
        rhs: Array,
        values: Array,
        scaling: Scaling,
        stretch: Array,
        norm: float,
        forgiven: float,
    ) -> Array:
        rows, columns = scaling.rows[:, None], scaling.columns[:, None]
        residuals = rows * (rhs - times(self._matrix, values))
        sizes = column_norms(rows * rhs)
        relative = ratios(column_norms(residuals), sizes)
        if not self._pseudo:
            return relative
        residuals *= stretch[:, None]
        lengths = column_norms(residuals)
        slopes = column_norms(columns * adjoint_times(self._matrix, rows * residuals))
        if forgiven:
            # A nearly consistent system has a small r, whose rounding error no solver can remove.
            # That error is about ε (‖K‖_F ‖C⁻¹x‖ + ‖S R b‖), where S = R⁻² W² weights the rows.
            # With n unknowns, the n rows of largest S are needed to fix the solution. So what is
            # forgiven stays below the default tolerance for the least of those.
            fitted = norm * column_norms(reciprocals(columns) * values)
            weighted = column_norms(stretch[:, None] * rows * rhs)
            rounding = _ROUNDINGS * EPSILON * (fitted + weighted)
            live = np.sort(stretch[stretch > 0])
            lightest = live[-min(len(live), len(values))]
            floor = norm * np.minimum(rounding, DEFAULT_TOL * lightest * sizes)
            goals = forgiven * norm * lengths
            slopes = np.where(slopes <= goals + floor, np.minimum(slopes, goals), slopes)
        return np.asarray(np.minimum(relative, ratios(slopes, norm * lengths)))

    @cached_property
    def _norm(self) -> float:
        return frobenius_norm(self._matrix)

    @cached_property
    def _scaled_norm(self) -> float:
        return balancing.scaled_norm(self._matrix, self.scaling)
