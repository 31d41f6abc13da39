"""How a distributed factorisation is cut into steps, and what it takes."""

from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any, Literal, TypeAlias

import numpy as np

from codedinv_tasks.solvers.analysis import rates
from codedinv_tasks.solvers.interface import Symmetry
from codedinv_tasks.solvers.primitives.magnitudes import single_precision

Method: TypeAlias = Literal["cholesky", "lu", "gram", "tsqr"]

Precision: TypeAlias = Literal["double", "mixed", "single"]
"""``mixed`` has S and the answers in double precision, and only the factors in single."""

SCALES = -1
"""The step that holds the equilibration. The orchestrator writes it, before any other."""

RESULT_WIDTH = 128
"""The columns in a result panel. For fewer, reading the factors costs more than using them."""

EARLY_COLUMNS = 320
"""A forward sweep for this many columns may begin before the log is complete, even if it must read
the steps for itself. For fewer it would do little arithmetic for the bandwidth that it takes."""

PROBES = 4
"""How many Gaussian vectors test each answer."""

_GRAM_FAN_IN = 16


@dataclass(frozen=True)
class FactorPlan:
    """A method, and the panels of S that it works on.

    LU and Cholesky have one step for each panel. The Gram matrix and TSQR reduce the tall matrix Sᵀ
    along a tree, with a step for each panel and then one for each inner node, the root last.
    """

    method: Method
    height: int
    edges: tuple[int, ...]
    """Panel p is the columns of S from ``edges[p]`` up to ``edges[p + 1]``."""
    itemsize: int
    """The bytes of an entry of S, in the type that it is read in."""
    symmetry: Symmetry | None = None
    """The symmetry of S, to within rounding."""
    optional: bool = False
    """Whether some worker could factorise all of the matrix by itself."""
    precision: Precision = field(default="double", metadata={"since": "0.2.0"})

    @property
    def name(self) -> str:
        """Tells the logs of one matrix apart."""
        return f"{self.method}-{self.width}-{self.precision}".removesuffix("-double")

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that S is read in, and that the answers have."""
        is_real = self.itemsize == (4 if self.precision == "single" else 8)
        return np.dtype(f"{'f' if is_real else 'c'}{self.itemsize}")

    @property
    def factor_dtype(self) -> np.dtype[Any]:
        return single_precision(self.dtype) if self.precision == "mixed" else self.dtype

    @property
    def fallback(self) -> "FactorPlan | None":
        """The method to try where this one does not suit the matrix."""
        if self.precision == "mixed":
            return replace(self, precision="double")
        methods: dict[Method, Method] = {"cholesky": "lu", "gram": "tsqr"}
        return replace(self, method=methods[self.method]) if self.method in methods else None

    @property
    def is_square(self) -> bool:
        return self.method in ("cholesky", "lu")

    @property
    def panels(self) -> int:
        return len(self.edges) - 1

    @property
    def width(self) -> int:
        """That of the first panel, which is the widest."""
        return self.edges[1]

    @property
    def levels(self) -> tuple[int, ...]:
        """The first step of each level, then the number of steps. A step needs the levels below."""
        if self.is_square:
            return tuple(range(self.panels + 1))
        sizes = [self.panels, -(-self.panels // self._fan_in)]
        while sizes[-1] > 1:
            sizes.append(-(-sizes[-1] // self._fan_in))
        return (0, *accumulate(sizes))

    @property
    def steps(self) -> int:
        return self.levels[-1]

    @property
    def log_bytes(self) -> int:
        """The room that the whole log takes in the store."""
        size, triangles = self.height * self.edges[-1], self.steps * self.height**2
        diagonal = self.height * self.width
        entries = {
            "cholesky": (size + diagonal) // 2,
            "lu": size + diagonal,
            "gram": triangles,
            "tsqr": size + 2 * triangles,
        }
        return entries[self.method] * self.factor_dtype.itemsize

    @property
    def whole_bytes(self) -> int:
        """What a worker needs to factorise all of the matrix by itself."""
        return int(2.25 * self.height * self.edges[-1] * self.itemsize)

    @property
    def panel_bytes(self) -> int:
        return self.height * self.width * self.itemsize

    @property
    def moving_flops(self) -> float:
        """The arithmetic that takes as long as moving a panel through memory."""
        return rates.FLOPS_A_BYTE * self.panel_bytes

    @property
    def held_bytes(self) -> int:
        """What a worker needs for each panel that it holds, with its products by the probes."""
        return self.panel_bytes + (self.height + self.width) * (2 * PROBES + 1) * self.itemsize

    @property
    def spare_bytes(self) -> int:
        """The workspace that a worker needs beside the panels that it holds."""
        columns = 8 * PROBES if self.is_square else 6 * self.height
        return 2 * self.panel_bytes + columns * self.height * self.itemsize

    def span(self, panel: int) -> tuple[int, int]:
        return self.edges[panel], self.edges[panel + 1]

    def children(self, step: int) -> range:
        """Return the steps that a node of the tree combines. A leaf has none."""
        for (below, first), stop in zip(pairwise(self.levels), self.levels[2:], strict=False):
            if first <= step < stop:
                start = below + (step - first) * self._fan_in
                return range(start, min(start + self._fan_in, first))
        return range(0)

    def flops(self, step: int) -> float:
        """Return the work that a step takes in all, to within a small factor."""
        order, width = float(self.height), self.width
        if not self.is_square:
            leaf = width * order**2
            return 4 * leaf if self.method == "tsqr" else leaf if step < self.panels else order**3
        start, stop = self.span(step)
        if self.method == "cholesky":
            return (stop - start) * (order - start) * (start + stop)
        return (stop - start) * stop * (2 * order - stop)

    @property
    def _fan_in(self) -> int:
        # A node of TSQR stacks no more rows than a leaf has.
        return _GRAM_FAN_IN if self.method == "gram" else max(2, self.width // self.height)
