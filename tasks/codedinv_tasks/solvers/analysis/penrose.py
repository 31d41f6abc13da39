"""How far an operator X is from the pseudoinverse of M, measured on a few random vectors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from codedinv_tasks.solvers.interface import Array, Matrix, RightHandSides, UnitColumns
from codedinv_tasks.solvers.primitives.magnitudes import frobenius_norm
from codedinv_tasks.solvers.primitives.products import gaussian, times

_PROBES = 4
_FORMED_ORDER = 700


@dataclass(frozen=True)
class Defects:
    """Estimates of Frobenius norms, each right to a small factor."""

    reproduction: float
    """‖M X M − M‖ / ‖M‖."""
    reflexivity: float
    """‖X M X − X‖ / ‖X‖."""
    asymmetry: float
    """The larger of ‖M X − (M X)ᴴ‖ and ‖X M − (X M)ᴴ‖."""
    condition: float
    """‖M‖ ‖X‖, by which rounding errors in X show in the last two."""


def defects(
    matrix: Matrix, solve: Callable[[RightHandSides], Array], *, formed: bool = False
) -> Defects:
    """Probe the four Penrose conditions. `solve` multiplies by X.

    With `formed`, a small X is first computed column by column, as a user gets it. Each column
    has rounding errors of its own, which can put X M as far as ε κ² from a projector even though
    X is accurate to ε κ. That can rank two solvers, but is no reason to refuse one.
    """
    rows, columns = matrix.shape
    multiply: Callable[[Array], Array] = solve
    if formed and max(rows, columns) <= _FORMED_ORDER:
        multiply = partial(times, solve(UnitColumns(rows, np.arange(rows))))
    left = gaussian(rows, _PROBES, matrix.dtype, stream=6)
    right = gaussian(columns, _PROBES, matrix.dtype, stream=7)
    image = times(matrix, right)
    answers, projected_right = np.hsplit(multiply(np.hstack([left, image])), 2)
    projected_left = times(matrix, answers)
    return Defects(
        _relative(times(matrix, projected_right), image),
        _relative(multiply(projected_left), answers),
        float(np.maximum(_asymmetry(left, projected_left), _asymmetry(right, projected_right))),
        frobenius_norm(matrix) * frobenius_norm(answers) / _PROBES**0.5,
    )


def _relative(found: Array, wanted: Array) -> float:
    error = frobenius_norm(found - wanted)
    return error and float(np.divide(error, frobenius_norm(wanted)))


def _asymmetry(probes: Array, images: Array) -> float:
    """Estimate ‖P − Pᴴ‖ from Z and P Z: each uᴴ(P − Pᴴ)v is about that large."""
    sketch = probes.T @ images
    return float(frobenius_norm(sketch - sketch.conj().T) / (_PROBES * (_PROBES - 1)) ** 0.5)
