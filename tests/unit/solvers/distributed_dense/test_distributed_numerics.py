"""The numerics of a distributed factorisation, on a log in a dict, with workers taking turns."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from codedinv import NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers.analysis import structure
from codedinv_tasks.solvers.distributed_dense import methods, survey
from codedinv_tasks.solvers.distributed_dense.log import Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import SCALES, FactorPlan
from codedinv_tasks.solvers.distributed_dense.streamed import Task
from codedinv_tasks.solvers.interface import Settings, UnitColumns
from engine_cases import prepared
from least_squares_models import weighted_tree

both_fields = pytest.mark.parametrize("field", [float, complex])
both_ways = pytest.mark.parametrize("transposed", [False, True])
ORDER = 53


def carry_on(*_):
    pass


def gaussian(shape, field=float, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary if field is complex else real


def conditioned(shape, condition, field=float, hermitian=False):
    rows, columns = shape
    left = np.linalg.qr(gaussian(shape, field))[0]
    right = left if hermitian else np.linalg.qr(gaussian((columns, columns), field, 1))[0]
    matrix = left * np.geomspace(1, 1 / condition, columns) @ right.conj().T
    return (matrix + matrix.conj().T) / 2 if hermitian else matrix[:rows]


class DictLog:
    def __init__(self, stored, method, width=8, precision="double"):
        self.stored, self.steps = stored, {}
        height, count = stored.shape
        symmetry = structure.symmetry_of(stored)
        edges = (*range(0, count, width), count)
        self.plan = FactorPlan(method, height, edges, stored.itemsize, symmetry, False, precision)
        self.publish(SCALES, survey.scales(self.plan, lambda a, b: stored[:, a:b]))

    def columns(self, start, out):
        out[:] = self.stored[:, start : start + out.shape[1]]
        return out

    def has(self, step):
        return step in self.steps

    def expect(self, parts):
        assert all(0 <= step < self.plan.steps for step, _ in parts)

    def read(self, step, part, buffer=None):
        array = self.steps[step][part]
        if buffer is None:
            return array.copy("F")
        view = buffer[: array.size].reshape(array.shape, order="F")
        view[:] = array
        return view

    def publish(self, step, parts):
        self.steps.setdefault(step, [np.array(part, order="F") for part in parts])

    def factorise(self, workers=3, panels_held=99, seed=0):
        """Let workers take turns at random, and now and then copy a step to a second worker."""
        rng, plan = np.random.default_rng(seed), self.plan
        memory = plan.spare_bytes + panels_held * plan.held_bytes
        team = [methods.factoriser(plan, self, carry_on, memory) for _ in range(workers)]
        deals = [set(range(first, plan.steps, workers)) for first in range(workers)]
        while not self.has(plan.steps - 1):
            turn = rng.integers(workers)
            if rng.random() < 0.1:
                deals[turn].add(int(rng.integers(plan.steps)))
            team[turn].advance([step for step in deals[turn] if not self.has(step)])
            assert len(team[turn].started) <= panels_held
        return self

    def solver(self, transposed=False, edges=None, optional=True, **settings):
        settings = Settings(pseudo=not self.plan.is_square, **settings)
        return methods.solver(
            replace(self.plan, optional=optional), self, carry_on, Task(settings, transposed, edges)
        )


def units(size, indices=None):
    return UnitColumns(size, np.arange(size) if indices is None else np.array(indices))


def assert_close(found, wanted, tolerance=1e-11):
    assert np.abs(found - wanted).max() <= tolerance * np.abs(wanted).max()


@both_fields
@both_ways
@pytest.mark.parametrize("method", ["lu", "cholesky"])
@pytest.mark.parametrize("panels_held", [1, 2, 99])
def test_square_operations(method, field, transposed, panels_held):
    scales = np.geomspace(1, 100, ORDER)
    stored = conditioned((ORDER, ORDER), 50, field, method == "cholesky") * np.outer(scales, scales)
    solver = DictLog(stored, method).factorise(3, panels_held, panels_held).solver(transposed)
    inverse = np.linalg.inv(stored.T if transposed else stored)
    chosen, rhs = np.array([40, 3, 52, 3, 17, 0]), gaussian((ORDER, 3), complex) * [1, 1e200, 0]
    assert_close(solver.solve(units(ORDER), carry_on).values, inverse)
    assert_close(solver.solve(units(ORDER, chosen), carry_on).values, inverse[:, chosen])
    assert_close(
        solver.solve(rhs, carry_on).values / [1, 1e200, 1], inverse @ (rhs / [1, 1e200, 1])
    )
    assert_close(solver.diagonal(chosen, carry_on).values[0], inverse[chosen, chosen])
    assert_close(solver.slogdet(carry_on).values[:, 0], np.array(np.linalg.slogdet(stored)))


@both_fields
@both_ways
@pytest.mark.parametrize("method", ["lu", "cholesky"])
def test_the_first_sweep_follows_a_log_that_is_being_written(method, field, transposed):
    stored = conditioned((ORDER, ORDER), 50, field, method == "cholesky")
    log, known = DictLog(stored, method), []
    writer = methods.factoriser(log.plan, log, carry_on, 10**9)

    def read(step, *rest):
        while not log.has(step):
            writer.advance([s for s in range(step + 1) if not log.has(s)])
        known.append(len(log.steps) - 1)
        return log.read(step, *rest)

    view = SimpleNamespace(has=log.has, expect=log.expect, read=read, columns=log.columns)
    solver = methods.solver(log.plan, view, carry_on, Task(Settings(), transposed))
    inverse = np.linalg.inv(stored.T if transposed else stored)
    assert_close(solver.solve(units(ORDER), carry_on).values, inverse)
    assert set(known) == set(range(log.plan.steps + 1))


@pytest.mark.parametrize("layout", ["C", "F"])
def test_scales_bring_every_line_near_one(layout):
    stored = (gaussian((ORDER, ORDER)) * np.outer(WILD, WILD[::-1])).copy(layout)
    rows, columns = DictLog(stored, "lu").steps[SCALES]
    scaled = np.abs(stored * np.outer(rows, columns))
    assert all(0.5 <= largest < 1 for axis in (0, 1) for largest in scaled.max(axis))


@both_fields
@both_ways
@pytest.mark.parametrize(("condition", "halved"), [(10, True), (1e9, False)])
def test_a_definite_inverse_is_halved_only_where_it_may_be_mirrored(
    field, transposed, condition, halved
):
    stored, edges = conditioned((ORDER, ORDER), condition, field, True), (0, 10, 20, 30, ORDER)
    solver = DictLog(stored, "cholesky").factorise().solver(transposed, edges)
    chosen = [*range(30, ORDER), *range(10, 20)]
    panel = solver.solve(units(ORDER, chosen), carry_on)
    inverse = np.linalg.inv(stored.T if transposed else stored)[:, chosen]
    assert (panel.symmetry is not None) == halved == (not panel.values[:8].any())
    assert_close(panel.values[30:], inverse[30:], condition * 1e-14)
    assert_close(panel.values[10:, -10:], inverse[10:, -10:], condition * 1e-14)
    assert halved or np.abs(panel.values - inverse).max() < 1e-5 * np.abs(inverse).max()


@both_fields
@pytest.mark.parametrize(("method", "condition"), [("gram", 5), ("tsqr", 1e7)])
@pytest.mark.parametrize("rows", [30, 200])
def test_tall_and_wide_operations(method, condition, field, rows):
    tall = conditioned((rows, 7), condition, field) * np.geomspace(1, 1e3, 7)
    log = DictLog(np.asfortranarray(tall.T), method, width=9).factorise()
    for transposed, matrix in ((True, tall), (False, tall.T)):
        solver, size = log.solver(transposed), len(matrix)
        basis, triangle = np.linalg.qr(tall)
        wanted = np.linalg.solve(triangle, basis.conj().T)
        wanted, rhs = wanted if transposed else wanted.T, gaussian((size, 2), field)
        for given in (units(size), units(size, [size - 1, 2]), rhs):
            dense = given.toarray() if isinstance(given, UnitColumns) else given
            assert_close(solver.solve(given, carry_on).values, wanted @ dense, condition * 1e-13)
        assert_close(solver.diagonal(np.arange(7), carry_on).values[0], wanted.diagonal(), 1e-6)


def deficient(flaw, field):
    """Return a tall matrix of 12 columns, and the settings that go with it."""
    tall, settings = gaussian((400, 12), field), {}
    tall[:, 5] = tall[:, 6] + tall[:, 7]
    if flaw == "single precision":
        tall = tall.astype(np.complex64 if field is complex else np.float32).astype(field)
        settings = {"epsilon": float(np.finfo(np.float32).eps)}
    elif flaw == "zero column":
        tall[:, 2] = 0
    elif flaw == "units":
        tall *= np.geomspace(1e-6, 1e6, 12)
    elif flaw == "rtol":
        tall[:, 5] += 1e-6 * gaussian((400,), field, 1)
        settings = {"rtol": 1e-4}
    elif flaw == "no gap":
        tall = conditioned((400, 12), 1e17, field)
    elif flaw == "zero":
        tall *= 0
    return tall, settings


def test_a_lopsided_inverse_is_left_to_symmetric_pivots_or_warned_of():
    stored = weighted_tree(200, 2.5, path=True, negative=0.2)[0][1:, 1:].toarray()
    log = DictLog(stored, "lu", width=32).factorise()
    with pytest.raises(Unsuited, match="symmetric pivots"):
        log.solver().solve(units(199), carry_on)
    assert "X[i, j] + X[j, i]" in log.solver(optional=False).solve(units(199), carry_on).warning
    assert log.solver().solve(gaussian((199, 2)), carry_on).warning is None


@both_fields
@both_ways
@pytest.mark.parametrize(
    "flaw", ["sum", "single precision", "zero column", "units", "rtol", "zero", "no gap"]
)
def test_a_deficient_rank_is_that_of_one_worker(flaw, field, transposed):
    tall, settings = deficient(flaw, field)
    matrix = tall if transposed else tall.T
    log = DictLog(np.asfortranarray(tall.T), "tsqr", width=30).factorise()
    solver, alone = log.solver(transposed, **settings), prepared(matrix, pseudo=True, **settings)
    for rhs in (gaussian((len(matrix), 2), field, 2), units(len(matrix))):
        found, wanted = solver.solve(rhs, carry_on), alone.solve(rhs, carry_on)
        assert found.rank == wanted.rank < 12
        assert found.warning == wanted.warning
        assert_close(found.values, wanted.values, 1e-2 if flaw == "no gap" else 1e-9)


@both_ways
@pytest.mark.parametrize("method", ["gram", "tsqr"])
def test_slightly_wrong_tall_factors_are_refined(method, transposed):
    tall = conditioned((ORDER, 7), 5)
    log = DictLog(tall.T, method).factorise()
    log.steps[log.plan.steps - 1][0][1, 1] += 1e-8
    matrix = tall if transposed else tall.T
    rhs = matrix @ gaussian((matrix.shape[1], 2))
    assert_close(log.solver(transposed).solve(rhs, carry_on).values, np.linalg.pinv(matrix) @ rhs)


@both_ways
@pytest.mark.parametrize("method", ["lu", "cholesky", "gram", "tsqr"])
@pytest.mark.parametrize("operation", ["solve", "halved", "diagonal"])
def test_wrong_factors_never_give_a_wrong_answer(method, transposed, operation):
    square = method in ("lu", "cholesky")
    stored = conditioned((ORDER, ORDER if square else 7), 5, hermitian=square).T
    log = DictLog(stored, method).factorise()
    step = log.steps[log.plan.steps - 1 - square]
    step[2 if method == "lu" else 0][(-1, -1) if method == "lu" else (1 + square, 1)] += 0.5
    matrix = stored.T if transposed else stored
    solver = log.solver(transposed, (0, ORDER) if operation == "halved" else None, False)
    with pytest.raises(NotConvergedError, match="failed the check"):  # noqa: PT012
        if operation == "diagonal":
            solver.diagonal(np.arange(min(matrix.shape)), carry_on)
        solver.solve(units(len(matrix)), carry_on)


@both_ways
def test_slightly_wrong_factors_are_refined_and_tol_is_met(transposed):
    stored = conditioned((ORDER, ORDER), 100) * np.geomspace(1, 10, ORDER)
    log = DictLog(stored, "lu").factorise()
    log.steps[2][0][9, 1] += 1e-7
    inverse = np.linalg.inv(stored.T if transposed else stored)
    for settings in ({}, {"tol": 1e-12}):
        assert_close(
            log.solver(transposed, **settings).solve(units(ORDER), carry_on).values, inverse
        )
    with pytest.raises(Unsuited, match="tol=1e-20"):
        log.solver(transposed, tol=1e-20).solve(units(ORDER), carry_on)


@both_ways
@pytest.mark.parametrize("flaw", ["repeated", "zero", "ill"])
def test_singular_matrices(flaw, transposed):
    stored = conditioned((ORDER, ORDER), 1e17 if flaw == "ill" else 10)
    if flaw != "ill":
        stored[30] = stored[4] * (flaw == "repeated")
    with pytest.raises(SingularMatrixError):
        DictLog(stored, "lu").factorise().solver(transposed).solve(stored[:, :1], carry_on)


def test_an_ill_conditioned_matrix_is_not_called_singular():
    stored = conditioned((ORDER, ORDER), 1e12)
    values = DictLog(stored, "lu").factorise().solver().solve(units(ORDER), carry_on).values
    assert_close(values, np.linalg.inv(stored), 1e-3)


@both_fields
@both_ways
@pytest.mark.parametrize("method", ["lu", "cholesky"])
def test_single_precision_factors_are_refined_or_left_to_double(method, field, transposed):
    def solver(condition):
        stored = conditioned((ORDER, ORDER), condition, field, method == "cholesky")
        log = DictLog(stored * np.outer(scales, scales), method, precision="mixed").factorise()
        assert log.steps[0][0].itemsize == stored.itemsize // 2
        return log.stored.T if transposed else log.stored, log.solver(transposed, optional=False)

    scales, rhs = np.geomspace(1, 100, ORDER), gaussian((ORDER, 2), field)
    matrix, refining = solver(100)
    assert_close(refining.solve(rhs, carry_on).values, np.linalg.solve(matrix, rhs), 1e-13)
    assert_close(
        refining.diagonal(np.arange(2), carry_on).values,
        np.linalg.inv(matrix).diagonal()[:2],
        1e-13,
    )
    with pytest.raises(Unsuited):
        solver(1e10)[1].solve(rhs, carry_on)


def wilkinson():
    matrix = np.eye(ORDER) - np.tri(ORDER, k=-1)
    matrix[:, -1] = 1
    return matrix


WILD = np.geomspace(1e-12, 1e12, ORDER)


@pytest.mark.parametrize(
    ("method", "stored", "reason"),
    [
        ("lu", wilkinson(), "grow"),
        ("lu", np.eye(ORDER) - 3 * np.tri(ORDER, k=-1).T, "triangular"),
        ("lu", conditioned((ORDER, ORDER), 1e10) * np.outer(WILD, WILD), "scaling"),
        ("lu", gaussian((ORDER, ORDER)) * 1e200, "extreme"),
        ("cholesky", np.eye(ORDER) - 0.1, "definite"),
        ("gram", (gaussian((ORDER, 7)) * [1, 1, 1e-16, 1, 1, 1, 1]).T, "noise"),
        ("gram", conditioned((ORDER, 7), 1e3).T, "Gram"),
        ("tsqr", (conditioned((ORDER, 7), 1e6) * WILD[:, None]).T, "rows differ"),
    ],
)
def test_what_a_method_cannot_do_is_left_to_the_next(method, stored, reason):
    with pytest.raises(Unsuited, match=reason):
        DictLog(stored, method).factorise().solver().solve(units(len(stored)), carry_on)


def test_a_given_rank_with_unequal_rows_is_left_to_one_worker():
    tall = gaussian((ORDER, 12)) * np.where(np.arange(ORDER) % 2, 1, 1e-5)[:, None]
    log = DictLog(np.asfortranarray(tall.T), "tsqr", width=30).factorise()
    with pytest.raises(Unsuited, match="rows differ"):
        log.solver(True, rank=6)
