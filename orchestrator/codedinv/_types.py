"""What the overloads of the operations are written in, for editors and type checkers.

Arguments are recognised by their methods. Where pandas or xarray has no types, its classes are
``Any`` to a checker, and an overload that named one as an argument would take arrays too.
"""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypedDict, TypeVar, cast

from numpy.typing import NDArray
from scipy.sparse import csc_array

from codedinv.request.options import OptionArguments

if TYPE_CHECKING:
    from pandas import DataFrame as DataFrame
    from pandas import Series as Series
    from xarray import DataArray as DataArray
else:
    DataFrame = Series = DataArray = Any

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = csc_array
Pairs: TypeAlias = tuple[Any, Any]
Pandas: TypeAlias = "DataFrame | Series"


_Operation = TypeVar("_Operation")


def typed_as(twin: _Operation) -> Callable[[Callable[..., Any]], _Operation]:
    """Give an operation the overloads of its `twin`. At run time the operation is unchanged."""
    return lambda operation: cast(_Operation, operation)


class FrameLike(Protocol):
    """A DataFrame. A Series fits too, so its overloads must come first."""

    @property
    def iloc(self) -> object: ...

    def dropna(self) -> object: ...


class SeriesLike(FrameLike, Protocol):
    def to_frame(self) -> object: ...


class DataArrayLike(Protocol):
    def assign_coords(self) -> object: ...


class PartArguments(OptionArguments, total=False):
    """The keywords of `Client.inv` and `Client.pinv`."""

    columns: Any
    rows: Any


class CallArguments(TypedDict, total=False):
    """The keywords of a method of `Factorisation`."""

    timeout: float | None
    progress: bool
    out: str | os.PathLike[str] | None


class Keywords(OptionArguments, total=False):
    """The keywords of a function, which has no client to say where it runs."""

    workers: int | None


class PartKeywords(PartArguments, Keywords, total=False):
    """The keywords of `codedinv.inv` and `codedinv.pinv`."""
