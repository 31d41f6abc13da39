"""The operations as methods of a client. Each submits a job and waits for its result."""

from abc import ABC, abstractmethod
from typing import Any, Literal, Unpack, overload

from codedinv import _types as t
from codedinv._job import Job
from codedinv.request.options import OptionArguments
from codedinv.result import forms


class Operations(ABC):
    @abstractmethod
    def submit(
        self,
        operation: str,
        A: Any,
        B: Any = None,
        *,
        columns: Any = None,
        rows: Any = None,
        sparse: bool = False,
        pseudo: bool = False,
        **options: Unpack[OptionArguments],
    ) -> Job:
        """Start a job."""

    @overload
    def inv(
        self, A: object, *, sparse: Literal[True], **kw: Unpack[OptionArguments]
    ) -> t.Sparse: ...
    @overload
    def inv(
        self, A: t.FrameLike, *, sparse: Literal[False] = False, **kw: Unpack[t.PartArguments]
    ) -> t.DataFrame: ...
    @overload
    def inv(
        self, A: t.DataArrayLike, *, sparse: Literal[False] = False, **kw: Unpack[t.PartArguments]
    ) -> t.DataArray: ...
    @overload
    def inv(
        self, A: object, *, sparse: Literal[False] = False, **kw: Unpack[t.PartArguments]
    ) -> t.Array: ...
    @overload
    def inv(self, A: object, *, sparse: bool, **kw: Unpack[t.PartArguments]) -> Any: ...
    def inv(
        self,
        A: Any,
        *,
        columns: Any = None,
        rows: Any = None,
        sparse: bool = False,
        **options: Unpack[OptionArguments],
    ) -> Any:
        """Run `codedinv.inv` on this cluster."""
        return self.submit("inv", A, columns=columns, rows=rows, sparse=sparse, **options).result()

    @overload
    def pinv(self, A: t.FrameLike, **kw: Unpack[t.PartArguments]) -> t.DataFrame: ...
    @overload
    def pinv(self, A: t.DataArrayLike, **kw: Unpack[t.PartArguments]) -> t.DataArray: ...
    @overload
    def pinv(self, A: object, **kw: Unpack[t.PartArguments]) -> t.Array: ...
    def pinv(
        self, A: Any, *, columns: Any = None, rows: Any = None, **options: Unpack[OptionArguments]
    ) -> Any:
        """Run `codedinv.pinv` on this cluster."""
        return self.submit("pinv", A, columns=columns, rows=rows, **options).result()

    @overload
    def solve(self, A: object, B: t.SeriesLike, **kw: Unpack[OptionArguments]) -> t.Series: ...
    @overload
    def solve(self, A: object, B: t.FrameLike, **kw: Unpack[OptionArguments]) -> t.DataFrame: ...
    @overload
    def solve(self, A: t.FrameLike, B: object, **kw: Unpack[OptionArguments]) -> t.Pandas: ...
    @overload
    def solve(
        self, A: t.DataArrayLike, B: object, **kw: Unpack[OptionArguments]
    ) -> t.DataArray: ...
    @overload
    def solve(
        self, A: object, B: t.DataArrayLike, **kw: Unpack[OptionArguments]
    ) -> t.DataArray: ...
    @overload
    def solve(self, A: object, B: object, **kw: Unpack[OptionArguments]) -> t.Array: ...
    def solve(self, A: Any, B: Any, **options: Unpack[OptionArguments]) -> Any:
        """Run `codedinv.solve` on this cluster."""
        return self.submit("solve", A, B, **options).result()

    @t.typed_as(solve)
    def lstsq(self, A: Any, B: Any, **options: Unpack[OptionArguments]) -> Any:
        """Run `codedinv.lstsq` on this cluster."""
        return self.submit("lstsq", A, B, **options).result()

    @overload
    def inv_diagonal(self, A: t.FrameLike, **kw: Unpack[OptionArguments]) -> t.Series: ...
    @overload
    def inv_diagonal(self, A: t.DataArrayLike, **kw: Unpack[OptionArguments]) -> t.DataArray: ...
    @overload
    def inv_diagonal(self, A: object, **kw: Unpack[OptionArguments]) -> t.Array: ...
    def inv_diagonal(self, A: Any, **options: Unpack[OptionArguments]) -> Any:
        """Run `codedinv.inv_diagonal` on this cluster."""
        return self.submit("inv_diagonal", A, **options).result()

    @t.typed_as(inv_diagonal)
    def pinv_diagonal(self, A: Any, **options: Unpack[OptionArguments]) -> Any:
        """Run `codedinv.pinv_diagonal` on this cluster."""
        return self.submit("pinv_diagonal", A, **options).result()

    @overload
    def inv_entries(
        self, A: t.FrameLike, pattern: t.Pairs, **kw: Unpack[OptionArguments]
    ) -> t.Series: ...
    @overload
    def inv_entries(
        self, A: t.DataArrayLike, pattern: t.Pairs, **kw: Unpack[OptionArguments]
    ) -> t.DataArray: ...
    @overload
    def inv_entries(
        self, A: object, pattern: t.Pairs, **kw: Unpack[OptionArguments]
    ) -> t.Array: ...
    @overload
    def inv_entries(
        self, A: object, pattern: object = None, **kw: Unpack[OptionArguments]
    ) -> t.Sparse: ...
    def inv_entries(self, A: Any, pattern: Any = None, **options: Unpack[OptionArguments]) -> Any:
        """Run `codedinv.inv_entries` on this cluster."""
        return self.submit("inv_entries", A, pattern, **options).result()

    @t.typed_as(inv_entries)
    def pinv_entries(self, A: Any, pattern: Any = None, **options: Unpack[OptionArguments]) -> Any:
        """Run `codedinv.pinv_entries` on this cluster."""
        return self.submit("pinv_entries", A, pattern, **options).result()

    def inv_quad(self, A: Any, B: Any, **options: Unpack[OptionArguments]) -> Any:
        """Run `codedinv.inv_quad` on this cluster."""
        return self.submit("inv_quad", A, B, **options).result()

    def pinv_quad(self, A: Any, B: Any, **options: Unpack[OptionArguments]) -> Any:
        """Run `codedinv.pinv_quad` on this cluster."""
        return self.submit("pinv_quad", A, B, **options).result()

    def slogdet(
        self, A: Any, *, pseudo: bool = False, **options: Unpack[OptionArguments]
    ) -> forms.SlogdetResult:
        """Run `codedinv.slogdet` on this cluster."""
        result: forms.SlogdetResult = self.submit("slogdet", A, pseudo=pseudo, **options).result()
        return result
