"""The Gram matrix and TSQR of a tall matrix, by blocks of its rows.

The matrix is K = Sᵀ D, where D brings its columns near unit length. A leaf of the tree takes a
block Kᵢ of its rows, and makes the Gram matrix Kᵢᴴ Kᵢ or the factors Qᵢ Rᵢ. An inner node adds up
its children's Gram matrices, or stacks their Rᵢ and factorises the stack. Each node also sums
Kᴴ K W over its rows, for Gaussian W, by which every answer is checked.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from scipy.linalg import qr

from codedinv_tasks.solvers.analysis import condition
from codedinv_tasks.solvers.distributed_dense.log import PANEL, Log, Meter, Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import PROBES, SCALES, FactorPlan
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.least_squares.gram import factorise_if_safe
from codedinv_tasks.solvers.primitives.blas import lower_gram
from codedinv_tasks.solvers.primitives.magnitudes import column_norms
from codedinv_tasks.solvers.primitives.products import adjoint_times, gaussian
from codedinv_tasks.solvers.scaling.diagonals import Scaling


class NodePart(IntEnum):
    """The arrays of a step."""

    SQUARE = 0
    """R; or the lower triangle of the Gram matrix, and at the root all of its inverse."""
    SKETCH = 1
    """Kᴴ K W over the rows below the node."""
    SIZES = 2
    """The least length of a row that is not zero, the greatest, and at the root the condition."""
    IMAGES = 3
    """K W, for a leaf's rows."""
    BASIS = 4
    """Q. TSQR only."""


def probes(plan: FactorPlan) -> Array:
    """Return W."""
    return gaussian(plan.height, PROBES, plan.dtype, stream=2)


class Reduction:
    """Does a step in one go, as soon as the steps below it are published."""

    started: Sequence[int] = ()
    memory = 0

    def __init__(self, plan: FactorPlan, log: Log, meter: Meter) -> None:
        self._plan, self._log, self._meter = plan, log, meter
        self._scales = log.read(SCALES, 0)

    def advance(self, steps: Sequence[int]) -> bool:
        plan = self._plan
        step = next((s for s in sorted(steps) if all(map(self._log.has, plan.children(s)))), None)
        if step is None:
            return False
        self.started = (step,)
        self._log.expect((leaf, PANEL) for leaf in sorted(steps)[:2] if leaf < plan.panels)
        self._meter(plan.flops(step) + plan.moving_flops)
        parts = self._leaf(step) if step < plan.panels else self._node(step)
        if step == plan.steps - 1:
            finish = _invert_gram if plan.method == "gram" else condition.of_triangle
            parts[NodePart.SIZES][2] = finish(parts[NodePart.SQUARE])
        self._log.publish(step, parts)
        self.started = ()
        return True

    def _leaf(self, step: int) -> list[Array]:
        plan, (start, stop) = self._plan, self._plan.span(step)
        lines = self._log.columns(start, np.empty((plan.height, stop - start), plan.dtype, "F"))
        lines *= self._scales[:, None]
        images = lines.T @ probes(plan)
        sketch = adjoint_times(lines.T, images)
        if plan.method == "gram":
            if plan.dtype.kind == "c":
                np.conjugate(lines, out=lines)
            return [lower_gram(lines, of_columns=False), sketch, np.zeros(3), images]
        lengths = column_norms(lines)
        sizes = np.array([lengths.min(initial=np.inf, where=lengths > 0), lengths.max(), 0.0])
        basis, triangle = qr(lines.T, mode="economic", check_finite=False)
        if (short := plan.height - len(triangle)) > 0:  # The last leaf may have few rows.
            basis, triangle = (
                np.pad(basis, ((0, 0), (0, short))),
                np.pad(triangle, ((0, short), (0, 0))),
            )
        return [np.asfortranarray(triangle), sketch, sizes, images, basis]

    def _node(self, step: int) -> list[Array]:
        plan, read, children = self._plan, self._log.read, self._plan.children(step)
        order, none = plan.height, np.empty((0, 0))
        small = (NodePart.SKETCH, NodePart.SIZES)
        self._log.expect((child, part) for part in small for child in children)
        sketch = np.sum([read(child, NodePart.SKETCH) for child in children], axis=0)
        below = np.array([read(child, NodePart.SIZES) for child in children])
        sizes = np.array([below[:, 0].min(), below[:, 1].max(), 0.0])
        buffer = np.empty(order**2, plan.dtype)
        if plan.method == "gram":
            total = np.zeros((order, order), plan.dtype, order="F")
            for child in children:
                total += self._square(child, children, buffer)
            return [total, sketch, sizes, none]
        stack = np.empty((len(children) * order, order), plan.dtype, order="F")
        for place, child in enumerate(children):
            stack[place * order : (place + 1) * order] = self._square(child, children, buffer)
        basis, triangle = qr(stack, mode="economic", overwrite_a=True, check_finite=False)
        return [np.asfortranarray(triangle), sketch, sizes, none, basis]

    def _square(self, child: int, children: range, buffer: Array) -> Array:
        self._log.expect((later, NodePart.SQUARE) for later in range(child, children.stop))
        return self._log.read(child, NodePart.SQUARE, buffer)


def _invert_gram(gram: Array) -> float:
    """Replace a Gram matrix's lower triangle by all of its inverse. Return the condition of K."""
    gram += np.tril(gram, -1).conj().T
    if (found := factorise_if_safe(gram)) is None:
        raise Unsuited("its Gram matrix is ill-conditioned")
    factors, squared = found
    factors.invert(Scaling(*map(np.ones, gram.shape)), lambda share: None)
    return float(squared**0.5)
