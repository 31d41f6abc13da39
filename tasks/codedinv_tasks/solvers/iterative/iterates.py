"""What an iteration holds for the columns of a panel that it has not finished."""

from dataclasses import dataclass, replace
from typing import Self

from codedinv_tasks.solvers.interface import Array


@dataclass
class Unfinished:
    """The unfinished columns of a panel. The last axis of every array runs over them."""

    positions: Array

    def select(self, wanted: Array) -> Self:
        """Return a copy with only the columns that the mask marks."""
        parts = {name: array.compress(wanted, axis=-1) for name, array in vars(self).items()}
        return replace(self, **parts)


@dataclass
class Iterates(Unfinished):
    """The state of `sd` or `cg`, which is all that their stopping rules read."""

    rhs_norms: Array
    limits: Array
    """What the rule compares with, from `Rule.limits`."""
    steps: Array
    restarts: Array
    unknowns: Array
    residual: Array
    residual_norms: Array
    descent: Array
    """Sᴴr, which is −½ of the gradient. It has no rows unless the method or the rule uses it."""
    descent_norms: Array
    """NaN unless `descent` is computed, so that every comparison with them fails."""
    direction: Array
    """The last search direction, for a method that has a memory."""
    weight: Array
    """The squared norm that went with `direction`. Infinity makes the method start afresh."""
