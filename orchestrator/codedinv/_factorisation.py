"""A matrix that is factorised once, for many jobs."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from codedinv import _types as t
from codedinv._job import Job, start_here
from codedinv.labels.labelled import Labelled
from codedinv.request import inputs
from codedinv.request.options import choose, true_or_false
from codedinv.request.request import PSEUDO_TWINS, Request, make_request
from codedinv.result.forms import SlogdetResult
from codedinv.run.clock import Clock
from codedinv.run.kept_factors import KeptFactors
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.analysis import structure
from codedinv_tasks.solvers.primitives.magnitudes import widened

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class Factorisation:
    """The factors of a matrix A. Get them from `codedinv.factor` or `Client.factor`.

    Each method gives what the function of its name gives for A, with the same labels and the same
    check. With ``pseudo=True``, read A⁺ for A⁻¹. A method's `timeout`, `progress` and `out` are for
    that call alone. Threads may share a factorisation.

    Attributes
    ----------
    shape : tuple of int
        That of A.
    rank : int or None
        None for an iterative solver, which has no factors.
    """

    def __init__(
        self,
        A: Any,
        pseudo: bool,
        options: Mapping[str, Any],
        starter_for: Callable[[Request], Callable[..., Job]],
    ) -> None:
        if options.get("out") is not None:
            raise InputError("factor has no result to write. Give `out` to one of its methods.")
        self._pseudo, self._options = true_or_false("pseudo", pseudo), deepcopy(dict(options))
        self._matrix: inputs.KeptMatrix | None = inputs.kept(A)
        self.shape: tuple[int, int] = self._matrix.table.values.shape
        if not pseudo and self.shape[0] != self.shape[1]:
            raise InputError(
                "A is {}×{}, so it has no inverse. Give pseudo=True.".format(*self.shape)
            )
        self._kept = KeptFactors()
        # One solve makes the factors, and shows now whether they can be had.
        request = self._request("solve", np.ones(self.shape[0]), {})
        table = self._matrix.table
        if request.matrix.dtype.itemsize < table.values.dtype.itemsize:
            # `dtype` has rounded A, which later requests need not repeat.
            self._matrix = replace(self._matrix, table=replace(table, values=request.matrix))
        self._start = starter_for(request)
        if self._matrix.is_borrowed and self._start is start_here:
            raise InputError(
                "This process lacks the memory for a copy of A beside its factors. Give workers=2, "
                "or use a cluster."
            )
        try:
            (job := self._start(request, Clock(), kept=self._kept)).result()
        except BaseException:
            self.close()
            raise
        self.rank, self._dtype = job.report.rank, request.work.dtype

    def __repr__(self) -> str:
        return "<codedinv.Factorisation of a {}×{} matrix>".format(*self.shape)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the factors and of the copy of A."""
        self._matrix = None
        self._kept.release()

    def solve(self, B: Any, **options: Unpack[t.CallArguments]) -> Any:
        """Return A⁻¹ B, as `codedinv.solve` or `codedinv.lstsq` does."""
        return self._run(self._request("solve", B, options))

    def diagonal(self, **options: Unpack[t.CallArguments]) -> Any:
        """Return the diagonal of A⁻¹, as `codedinv.inv_diagonal` does."""
        return self._run(self._request("inv_diagonal", None, options))

    def entries(self, pattern: Any = None, **options: Unpack[t.CallArguments]) -> Any:
        """Return chosen entries of A⁻¹, as `codedinv.inv_entries` does."""
        return self._run(self._request("inv_entries", pattern, options))

    def quad(self, B: Any, **options: Unpack[t.CallArguments]) -> Any:
        """Return bᴴ A⁻¹ b for each column b of B, as `codedinv.inv_quad` does."""
        return self._run(self._request("inv_quad", B, options))

    def slogdet(self, **options: Unpack[t.CallArguments]) -> SlogdetResult:
        """Return the sign and the logarithm of the determinant, as `codedinv.slogdet` does."""
        return SlogdetResult(*self._run(self._request("slogdet", None, options)))

    def operator(self) -> "LinearOperator":
        """Return A⁻¹ as a `scipy.sparse.linalg.LinearOperator`, which ignores labels.

        Its adjoint takes a factorisation of Aᵀ, when it is first used, unless A is Hermitian.
        """
        from scipy.sparse.linalg import LinearOperator

        def times(columns: t.Array, adjoint: bool = False) -> t.Array:
            if not adjoint or self._is_hermitian:
                return np.asarray(self.solve(np.asarray(columns)))
            # A⁻ᴴ b is the conjugate of A⁻ᵀ conj(b). Transposed work gives each solution as a row.
            table = self._open().table
            turned = inputs.KeptMatrix(Labelled(table.values.T, table.columns, table.rows), "array")
            request = self._request("solve", np.conj(np.asarray(columns)), {}, turned)
            if not inputs.may_transpose(table.values, request.work.settings):
                raise InputError("With `rank`, a square A has an adjoint only if it is Hermitian.")
            work = replace(request.work, transposed=True)
            return np.asarray(self._run(replace(request, matrix=table.values, work=work)).T.conj())

        adjoint = partial(times, adjoint=True)
        return LinearOperator(self.shape[::-1], times, adjoint, times, self._dtype, adjoint)

    @cached_property
    def _is_hermitian(self) -> bool:
        values = self._open().table.values
        return self.shape[0] == self.shape[1] and structure.is_hermitian(
            widened(values), exact=True
        )

    def _open(self) -> inputs.KeptMatrix:
        if self._matrix is None:
            raise InputError("This factorisation is closed. Make a new one with factor.")
        return self._matrix

    def _request(
        self,
        operation: str,
        b: Any,
        options: Mapping[str, Any],
        matrix: inputs.KeptMatrix | None = None,
    ) -> Request:
        for name in options:
            choose("option of one call", name, t.CallArguments.__annotations__)
        operation = PSEUDO_TWINS.get(operation, operation) if self._pseudo else operation
        options = {**options, "pseudo": self._pseudo and operation == "slogdet"}
        return make_request(operation, matrix or self._open(), b, {**self._options, **options})

    def _run(self, request: Request) -> Any:
        return self._start(request, Clock(), kept=self._kept).result()
