"""Seeded least-squares problems with wild units, and their exact answers in rational arithmetic."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

_PERTURBATION = Fraction(1, 2**200)


@dataclass(frozen=True)
class ExactProblem:
    """A = diag(rows) F G diag(columns), for whole-number F and G of full rank.

    The scales have 21 bits, so no entry is rounded and the matrix has exactly that rank.
    """

    left: np.ndarray
    right: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def draw(cls, seed, largest=8):
        """Draw the shape, the rank, the density, and scales of up to 10^±12 on either side."""
        random = np.random.default_rng(seed)
        height, width = random.integers(1, largest + 1, 2)
        height = width if random.random() < 0.25 else height
        full = min(height, width)
        rank = full if random.random() < 0.5 else random.integers(1, full + 1)
        density = random.choice([0.3, 0.6, 1.0])

        def factor(size):
            while True:
                values = random.integers(-9, 10, (size, rank))
                values *= random.random((size, rank)) < density
                values[random.permutation(size)[:rank], np.arange(rank)] = random.integers(
                    1, 9, rank
                )
                if np.linalg.matrix_rank(values) == rank:
                    return values

        def scales(size):
            bits = random.choice([0, 0, 10, 20, 40, 40])
            exponents = random.integers(-bits, bits + 1, size)
            exponents *= random.random(size) < random.choice([0.3, 1.0])
            return np.ldexp(random.integers(2**20, 2**21, size), exponents - 20)

        return cls(factor(height), factor(width).T, scales(height), scales(width))

    @property
    def matrix(self):
        return self.rows[:, None] * (self.left @ self.right) * self.columns

    @property
    def rank(self):
        return len(self.right)

    def answer(self, rhs):
        """Return A⁺ rhs, and how far it moves for each unit of relative change in F, G and rhs.

        The change keeps the rank, and is the same whatever the units. It is the largest of a few
        random ones, entry by entry.
        """
        random = np.random.default_rng(0)

        def moved(values, size):
            noise = _rational(random.standard_normal(values.shape).round(2) * size)
            return _rational(values) + _PERTURBATION * noise

        def solved(left, right, targets):
            tall = _rational(self.rows)[:, None] * left
            wide = right * _rational(self.columns)
            return wide.T @ _solve(wide @ wide.T, _solve(tall.T @ tall, tall.T @ targets))

        exact = solved(_rational(self.left), _rational(self.right), _rational(rhs))
        changes = [
            solved(moved(self.left, 9), moved(self.right, 9), moved(rhs, np.abs(rhs))) - exact
            for _ in range(2)
        ]
        return exact.astype(float), np.abs((np.array(changes) / _PERTURBATION).astype(float)).max(0)


def _rational(values):
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(values, float))


def _solve(definite, rhs):
    """Gauss–Jordan elimination, which needs no pivoting on a definite matrix."""
    work = np.hstack([definite, rhs])
    for step in range(len(work)):
        pivot_row = work[step] / work[step, step]
        work -= np.outer(work[:, step], pivot_row)
        work[step] = pivot_row
    return work[:, len(work) :]
