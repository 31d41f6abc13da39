"""Seeded problems of the kinds that users bring, with answers from extended precision.

Nothing here imports codedinv, so that any release can be given the same problems.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

REFINEMENTS = 5


def units(random, size, choices=(0, 0, 1, 3, 6)):
    decades = random.choice(choices)
    return 10 ** random.uniform(-decades, decades, size)


def graph(random, order):
    """Return the symmetric weights of a path, tree, grid, or sparse random graph with islands."""
    kind, heads = random.integers(4), np.arange(1, order)
    tails = random.integers(heads) if kind == 1 else heads - 1
    if kind == 2:
        side = int(order**0.5) + 1
        heads, tails = np.r_[heads, heads[side - 1 :]], np.r_[tails, heads[side - 1 :] - side]
    if kind == 3:
        heads, tails = random.integers(order, size=(2, 2 * order))
    weights = np.zeros((order, order))
    weights[heads, tails] = units(random, len(heads), (0, 1, 2, 3, 4))
    np.fill_diagonal(weights, 0)
    return weights + weights.T


def balanced(weights):
    """Return the matrix with these weights whose rows sum to zero, and its null space."""
    count, labels = connected_components(sparse.csr_array(weights != 0))
    return np.diag(weights.sum(axis=1)) - weights, np.eye(count)[labels]


def laplacian(random, order):
    return balanced(graph(random, order))


def signed_laplacian(random, order):
    signs = np.triu(np.where(random.random((order, order)) < 0.05, -0.3, 1.0), 1)
    return balanced(graph(random, order) * (signs + signs.T))


def normalised_laplacian(random, order):
    matrix, null = laplacian(random, order)
    roots = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    return matrix / np.outer(roots, roots), null * roots[:, None]


def grounded_laplacian(random, order):
    matrix, null = signed_laplacian(random, order) if order % 2 else laplacian(random, order)
    kept = np.setdiff1d(np.arange(order), null.argmax(axis=0))
    return matrix[np.ix_(kept, kept)], None


def markov_generator(random, order):
    return balanced(graph(random, order) * random.uniform(0.7, 1.4, (order, order)))


def admittance(random, order):
    angles = np.triu(random.uniform(1.0, 1.5, (order, order)), 1)
    matrix, null = balanced(graph(random, order) * np.exp(-1j * (angles + angles.T)))
    return (matrix, null) if order % 2 else (matrix + 1e-2j * np.eye(order), None)


def random_walk(random, order):
    degree = random.integers(1, 3)
    differences = np.diff(np.eye(order), degree, axis=0)
    weighted = differences * units(random, len(differences), (0, 0, 1))[:, None]
    return weighted.T @ weighted, np.vander(np.linspace(-1, 1, order), degree)


def covariance(random, order):
    rank = random.choice([order + 5, order - 1, order // 2])
    factor, scales = random.normal(size=(order, rank)), units(random, order, (0, 0, 1, 3))
    if order % 5 == 0:
        factor = factor + 1j * random.normal(size=factor.shape)
    null = linalg.null_space(factor.conj().T) / scales[:, None] if rank < order else None
    factor *= scales[:, None]
    return factor @ factor.conj().T, null


def kernel(random, order):
    points = random.random((order, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2) / random.uniform(0.05, 0.5)
    return np.exp(-(distances**2)) + 10 ** random.uniform(-9, -2) * np.eye(order), None


def dummies(random, rows, levels):
    return np.eye(levels)[random.permutation(rows) % levels]


def fixed_effects(random, order):
    rows, levels = 3 * order, max(2, order - 3)
    covariates = random.lognormal(size=(rows, 2)) * units(random, 2, (0, 3, 8))
    matrix = np.c_[np.ones(rows), dummies(random, rows, levels), covariates]
    return matrix, np.r_[-1, np.ones(levels), 0, 0][:, None]


def mixed_model(random, order):
    rows, levels = 4 * order, max(2, order // 4)
    design = np.c_[np.ones(rows), dummies(random, rows, levels), dummies(random, rows, order)]
    ridge = np.r_[np.zeros(levels + 1), np.full(order, 10 ** random.uniform(-3, 2))]
    return design.T @ design + np.diag(ridge), np.r_[-1, np.ones(levels), np.zeros(order)][:, None]


def regression(random, order):
    width = min(order, 60)
    matrix = random.normal(size=(3 * order, width)) + random.choice([0, 10, 1000])
    matrix *= units(random, width) * units(random, 3 * order, (0, 0, 1, 3))[:, None]
    return (matrix if order % 3 else matrix.T), None


def polynomial(random, order):
    start, degree = random.choice([-1, 0, 3]), random.integers(2, 8)
    return np.vander(start + 2 * random.random(order + degree), degree), None


def low_rank(random, order):
    width = max(2, int(order * random.choice([0.5, 1.0, 1.5])))
    rank = random.integers(1, min(order, width))
    right, scales = random.normal(size=(rank, width)), units(random, width, (0, 0, 1, 3))
    matrix = random.normal(size=(order, rank)) @ right * scales
    return matrix, linalg.null_space(right) / scales[:, None]


def saddle_point(random, order):
    stiffness, ties = laplacian(random, order)[0] + np.eye(order), max(1, order // 4)
    constraints = np.eye(order)[: 2 * ties : 2] - np.eye(order)[1 : 2 * ties : 2]
    return np.block([[stiffness, constraints.T], [constraints, np.zeros((ties, ties))]]), None


def leontief(random, order):
    flows = random.lognormal(0, 2, (order, order)) * (random.random((order, order)) < 0.4)
    shares = flows / (flows.sum(axis=0) + 1e-9) * random.uniform(0.2, 0.999, order)
    prices = units(random, order)
    return np.eye(order) - shares * prices[:, None] / prices, None


def general(random, order):
    left, right = (np.linalg.qr(random.normal(size=(order, order)))[0] for _ in range(2))
    values = np.geomspace(1, 10 ** -random.uniform(0, 10), order) * random.choice([-1, 1], order)
    if order % 2:
        matrix = left * values @ left.T
        return (matrix + matrix.T) / 2, None
    return (left * values @ right) * units(random, order) * units(random, order)[:, None], None


def banded(random, order):
    drift = random.uniform(0, 1.5)
    bands = [-1 - drift, 2 + random.choice([0, 0.1, -0.3]), (drift - 1) * (order % 4 > 0)]
    return sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(order, order)).toarray(), None


FAMILIES = (
    *(laplacian, signed_laplacian, normalised_laplacian, grounded_laplacian, markov_generator),
    *(admittance, random_walk, covariance, kernel, fixed_effects, mixed_model, regression),
    *(polynomial, low_rank, saddle_point, leontief, general, banded, laplacian),
)
"""Each takes a generator and a size, and returns a dense matrix and its null space, if any."""


@dataclass(frozen=True)
class Case:
    """One call. Its answer is summed up as A⁺ times two vectors, or as three diagonal entries."""

    family: str
    matrix: np.ndarray
    meant: np.ndarray
    """The matrix whose answer is right. For a singular one, it is not yet rounded to float32."""
    null: np.ndarray | None
    operation: str
    is_sparse: bool
    solver: str
    vectors: np.ndarray

    @classmethod
    def draw(cls, seed):
        random, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
        low, high = ((4, 12), (12, 110), (205, 260), (470, 520))[
            random.choice(4, p=[0.3, 0.57, 0.08, 0.05])
        ]
        matrix, null = family(random, random.integers(low, high))
        unrounded = matrix
        if random.random() < 0.08:
            matrix = matrix.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)
        operations = ["pinv", "lstsq", "pinv_diagonal"]
        if null is None and matrix.shape[0] == matrix.shape[1]:
            operations += 2 * ["inv", "solve", "inv_diagonal"]
        operation = str(random.choice(operations))
        vectors = random.normal(size=(len(matrix), 2))
        if operation.endswith("diagonal"):
            vectors = np.eye(len(matrix))[:, random.integers(min(matrix.shape), size=3)]
        is_sparse = random.random() < (0.7 if np.mean(matrix == 0) > 0.4 else 0.05)
        named = high < 200 and random.random() < 0.06
        solver = str(random.choice(["direct", "lsmr", "block-cg", "cg"])) if named else "auto"
        meant = matrix.astype(unrounded.dtype) if null is None else unrounded
        return cls(family.__name__, matrix, meant, null, operation, is_sparse, solver, vectors)

    def __str__(self):
        shape, layout = "×".join(map(str, self.matrix.shape)), ("dense", "sparse")[self.is_sparse]
        return f"{self.operation}, {layout} {shape} {self.matrix.dtype}, {self.solver}"

    def answer(self, library):
        """Return the summary of what a release of codedinv computes in this process."""
        matrix = sparse.csr_array(self.matrix) if self.is_sparse else self.matrix
        solves = self.operation in ("solve", "lstsq")
        arguments = (matrix, self.vectors) if solves else (matrix,)
        found = getattr(library, self.operation)(*arguments, solver=self.solver, workers=0)
        if found.ndim == 1:
            return found[self.vectors.argmax(axis=0)]
        return found if solves else found @ self.vectors

    def reference(self):
        """Return the summary of the true answer."""
        matrix, vectors = self.meant, self.vectors
        if self.null is not None:
            # The solution of least norm is the one that is orthogonal to the null space.
            null = self.null / np.linalg.norm(self.null, axis=0)
            matrix = np.vstack([matrix, np.median(np.abs(matrix).max(axis=0)) * null.conj().T])
            vectors = np.vstack([vectors, np.zeros((null.shape[1], vectors.shape[1]))])
        if len(matrix) < matrix.shape[1]:
            found = refined(matrix.conj().T, 0, vectors)[0]
        else:
            is_square = len(matrix) == matrix.shape[1]
            rows = 2.0 ** -np.frexp(np.abs(matrix).max(axis=1))[1][:, None] if is_square else 1
            found = refined(rows * matrix, rows * vectors, np.zeros((1, vectors.shape[1])))[1]
        if self.operation.endswith("diagonal"):
            return found[self.vectors.argmax(axis=0), np.arange(3)]
        return found


def refined(tall, first, second):
    """Solve r + A x = first, Aᴴ r = second by Björck's refinement, with long double residuals."""
    basis, triangle = np.linalg.qr(tall)
    long = tall.astype(np.result_type(tall, np.longdouble))
    residual, solution = (np.zeros((size, second.shape[1]), long.dtype) for size in tall.shape)
    for _ in range(REFINEMENTS):
        upper = (first - residual - long @ solution).astype(tall.dtype)
        lower = (second - long.conj().T @ residual).astype(tall.dtype)
        step = basis.conj().T @ upper - linalg.solve_triangular(triangle, lower, trans="C")
        solution += linalg.solve_triangular(triangle, step)
        residual += upper - basis @ step
    return residual.astype(tall.dtype), solution.astype(tall.dtype)
