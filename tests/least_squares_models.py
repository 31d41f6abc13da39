"""Seeded sparse least-squares problems of deficient rank, as users bring them."""

import functools

import numpy as np
from scipy import sparse


def dummies(groups):
    count = len(groups)
    return sparse.csc_array((np.ones(count), (np.arange(count), groups)))


def fixed_effects(groups, unit):
    """Return an intercept, a dummy for each group, a size in `unit`s and a treatment, and a y.

    The fit is exact, with coefficients 1/unit for the size and 2 for the treatment. Also return
    the solution of least norm.
    """
    random, rows = np.random.default_rng(0), 5 * groups
    group = np.arange(rows) // 5
    size, treated = random.lognormal(size=rows), random.integers(0, 2, rows)
    effects = random.normal(size=groups)
    design = sparse.hstack([np.ones((rows, 1)), dummies(group), np.c_[unit * size, treated]])
    level = effects.sum() / (groups + 1)
    shortest = np.r_[level, effects - level, 1 / unit, 2]
    return sparse.csc_array(design), effects[group] + size + 2 * treated, shortest


def two_way(rows, first, second):
    """Return two sets of dummies, a noisy response, and the solution of least norm."""
    random = np.random.default_rng(0)
    left, right = dummies(np.arange(rows) % first), dummies(random.integers(second, size=rows))
    response = left @ random.normal(size=first) + right @ random.normal(size=second)
    response += random.normal(size=rows)
    # Eliminate the first set, whose Gram matrix is diagonal, and hold one level of the second.
    counts, table = left.sum(axis=0), left.T @ right
    schur = (right.T @ right - table.T @ sparse.diags_array(1 / counts) @ table).toarray()
    reduced = right.T @ response - table.T @ (left.T @ response / counts)
    few = np.r_[0.0, np.linalg.solve(schur[1:, 1:], reduced[1:])]
    solution = np.r_[(left.T @ response - table @ few) / counts, few]
    null = np.r_[np.ones(first), -np.ones(second)]
    shortest = solution - null * (null @ solution) / len(null)
    return sparse.csc_array(sparse.hstack([left, right])), response, shortest


def stokes(cells, viscosity=1.0):
    """Return Stokes flow on a staggered grid, a right-hand side, and the solution of least norm."""
    eye = sparse.eye_array(cells)
    step = cells * sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells, cells - 1))
    walls = sparse.diags_array(np.r_[2.0, np.zeros(cells - 2), 2.0] * cells**2)
    along, across = step.T @ step, step @ step.T + walls
    friction = sparse.block_diag([sparse.kronsum(along, across), sparse.kronsum(across, along)])
    divergence = sparse.hstack([sparse.kron(eye, step), sparse.kron(step, eye)])
    matrix = sparse.block_array([[viscosity * friction, divergence.T], [divergence, None]])
    random = np.random.default_rng(0)
    pressure = random.normal(size=cells**2)
    velocity = random.normal(size=divergence.shape[1]) / viscosity
    shortest = np.r_[velocity, pressure - pressure.mean()]
    return sparse.csc_array(matrix), matrix @ shortest, shortest


def repeated_row(order, *, appended):
    """Return a triangular matrix with a row repeated, a right-hand side, and the least solution.

    The copy is `appended`, or else replaces the last row.
    """
    random = np.random.default_rng(0)
    rows = np.repeat(np.arange(1, order), 3)
    entries = random.normal(size=len(rows)), (rows, random.integers(rows))
    lower = sparse.csr_array(
        sparse.coo_array(entries, (order, order)) + 2 * sparse.eye_array(order)
    )
    matrix = sparse.vstack([lower if appended else lower[:-1], lower[[order // 2]]])
    shortest = matrix.T @ random.normal(size=matrix.shape[0])
    return sparse.csc_array(matrix), matrix @ shortest, shortest


def weighted_tree(order, decades, seed=0, *, path=False, negative=0.0):
    """Return a tree's Laplacian, and the ends and weights of its edges, within 10^±decades.

    An edge's effective resistance is exactly 1 over its weight.
    """
    random = np.random.default_rng(seed)
    weights = 10 ** random.uniform(-decades, decades, order - 1)
    weights[random.random(order - 1) < negative] *= -1
    children = np.arange(1, order)
    parents = children - 1 if path else random.integers(children)
    edges = sparse.coo_array((weights, (children, parents)), (order, order)).tocsr()
    return sparse.csc_array(sparse.csgraph.laplacian(edges + edges.T)), children, parents, weights


def rounded(matrix, digits):
    """Return a matrix as a text file with so many significant digits holds it."""
    if np.iscomplexobj(matrix):
        return rounded(matrix.real, digits) + 1j * rounded(matrix.imag, digits)
    return np.char.mod(f"%.{digits - 1}e", matrix).astype(float)


def grid_laplacian(side, dimensions=2, negative=0):
    """Return the Laplacian of a grid with random weights, so many of which are negative."""
    random = np.random.default_rng(0)
    path = sparse.eye_array(side, k=1)
    edges = sparse.coo_array(functools.reduce(sparse.kronsum, [path] * dimensions))
    edges.eliminate_zeros()
    edges.data = random.uniform(0.5, 2, edges.nnz)
    edges.data[random.choice(edges.nnz, negative, replace=False)] *= -5
    return sparse.csc_array(sparse.csgraph.laplacian(sparse.csr_array(edges + edges.T)))


def mixed_model(animals, herds=20, seasons=4):
    """Return Henderson's mixed-model equations, and their null space.

    The fixed effects are a mean, herds and seasons, which leaves two of them undetermined. Each
    animal has one record, and two parents among the hundred animals before it.
    """
    random, each = np.random.default_rng(0), np.arange(animals)
    effects = [dummies(each * herds // animals), dummies(random.permutation(animals) % seasons)]
    design = sparse.hstack([np.ones((animals, 1)), *effects, sparse.eye_array(animals)])
    young = np.repeat(each[100:], 2)
    parents = young - random.integers(1, 101, len(young))
    halves = sparse.coo_array((np.full(len(young), 0.5), (young, parents)), (animals, animals))
    mendelian = sparse.eye_array(animals) - halves
    fixed = 1 + herds + seasons
    prior = sparse.block_diag([sparse.csc_array((fixed, fixed)), 4 * mendelian.T @ mendelian])
    null = np.zeros((fixed + animals, 2))
    null[0], null[1 : 1 + herds, 0], null[1 + herds : fixed, 1] = -1, 1, 1
    return sparse.csc_array(design.T @ design + prior), null


def random_walk(order):
    """Return the precision matrix of a second-order random walk, and its null space."""
    differences = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(order - 2, order))
    return sparse.csc_array(differences.T @ differences), np.vander(
        np.arange(order, dtype=float), 2
    )


def random_walk_variances(order):
    """Return the diagonal of that matrix's pseudoinverse, from double sums of unit steps."""
    ramps = np.maximum(np.arange(order)[:, None] - np.arange(1.0, order - 1), 0)
    basis = np.linalg.qr(random_walk(order)[1])[0]
    return ((ramps - basis @ (basis.T @ ramps)) ** 2).sum(axis=1)
