"""The operations, for those who do not want to think about a cluster."""

from collections.abc import Mapping
from typing import Any, Literal, Unpack, overload

from codedinv import _default
from codedinv import _types as t
from codedinv._factorisation import Factorisation
from codedinv.request.options import OptionArguments
from codedinv.request.request import make_request
from codedinv.result.forms import SlogdetResult
from codedinv.run.clock import Clock


@overload
def inv(A: object, *, sparse: Literal[True], **kw: Unpack[t.Keywords]) -> t.Sparse: ...
@overload
def inv(
    A: t.FrameLike, *, sparse: Literal[False] = False, **kw: Unpack[t.PartKeywords]
) -> t.DataFrame: ...
@overload
def inv(
    A: t.DataArrayLike, *, sparse: Literal[False] = False, **kw: Unpack[t.PartKeywords]
) -> t.DataArray: ...
@overload
def inv(A: object, *, sparse: Literal[False] = False, **kw: Unpack[t.PartKeywords]) -> t.Array: ...
@overload
def inv(A: object, *, sparse: bool, **kw: Unpack[t.PartKeywords]) -> Any: ...
def inv(
    A: Any,
    *,
    columns: Any = None,
    rows: Any = None,
    sparse: bool = False,
    workers: int | None = None,
    **options: Unpack[OptionArguments],
) -> Any:
    """Compute the inverse of a square matrix, or some of its rows or columns.

    Parameters
    ----------
    A : array_like, sparse matrix or DataFrame
        Real or complex. It is never modified.
    columns, rows : sequence, optional
        The part of the inverse to compute: positions or labels, in the order wanted.
    sparse : bool
        Return a ``csc_array``. This suits a matrix whose rows and columns can be put in
        block-diagonal or block-triangular order, so that most of its inverse is zero.
    workers : int, optional
        0 computes in this process, and any other number on a local cluster of that size. By
        default the job goes to ``$CODEDINV_URL``, or else to a local cluster kept until exit,
        unless it is so small that this process would be done before that had started.
    stragglers : int, optional
        How many workers may fail without delaying the job. Default 1, or 0 on one worker.
    scheme : {"shared", "paper"}
    solver : {"auto", "direct", "sd", "cg", "block-cg", "lsmr"} or an installed solver's name
    tol : float, optional
        The relative residual to reach, or the paper's ε under its stopping rules.
    stop : {"residual", "gradient", "step"}
    max_iterations : int, optional
    scale : float, optional
        The paper's scalar preconditioner d.
    dtype : data-type, optional
        ``np.float32`` or ``np.complex64`` gives the result in single precision. A dense matrix is
        then factorised in it too, in about half the time and memory.
    timeout : float, optional
        A deadline, in seconds.
    progress : bool
        Show a progress bar in a terminal or a notebook.
    out : path, optional
        A ``.npy`` file that the result streams into. It is returned memory-mapped and read-only.

    Returns
    -------
    numpy.ndarray or pandas.DataFrame
        In double precision, unless `dtype` says otherwise. A DataFrame's labels are kept, with the
        axes swapped.

    Raises
    ------
    InputError, SingularMatrixError, NotConvergedError, ClusterError, JobTimeout

    Examples
    --------
    >>> codedinv.inv([[2, 1], [1, 1]]).round(12)
    array([[ 1., -1.],
           [-1.,  2.]])
    >>> codedinv.inv([[2, 1], [1, 1]], rows=[1]).round(12)
    array([[-1.,  2.]])
    """
    part = {"columns": columns, "rows": rows, "sparse": sparse}
    return _compute("inv", A, None, workers, {**options, **part})


@overload
def pinv(A: t.FrameLike, **kw: Unpack[t.PartKeywords]) -> t.DataFrame: ...
@overload
def pinv(A: t.DataArrayLike, **kw: Unpack[t.PartKeywords]) -> t.DataArray: ...
@overload
def pinv(A: object, **kw: Unpack[t.PartKeywords]) -> t.Array: ...
def pinv(
    A: Any,
    *,
    columns: Any = None,
    rows: Any = None,
    workers: int | None = None,
    **options: Unpack[OptionArguments],
) -> Any:
    """Compute the Moore-Penrose pseudoinverse of a matrix of any shape and rank, or part of it.

    Parameters
    ----------
    A, columns, rows, workers, **options
        As for `inv`.
    rtol : float, optional
        Singular values up to this fraction of the largest count as zero.
    rank : int, optional
        In place of `rtol`: keep this many singular values. They are counted with the rows and
        columns scaled, so that units of measurement do not decide which are dropped.
    null_space : array_like, sparse matrix, DataFrame or Series, optional
        In place of either, for a symmetric or Hermitian A: columns that span its whole null space.
        No singular value is then dropped, however small. Rows are matched by label, as B's are.

    Returns
    -------
    numpy.ndarray or pandas.DataFrame

    Examples
    --------
    >>> codedinv.pinv([[1, 1], [1, 1]]).round(12)
    array([[0.25, 0.25],
           [0.25, 0.25]])
    """
    return _compute("pinv", A, None, workers, {**options, "columns": columns, "rows": rows})


@overload
def solve(A: object, B: t.SeriesLike, **kw: Unpack[t.Keywords]) -> t.Series: ...
@overload
def solve(A: object, B: t.FrameLike, **kw: Unpack[t.Keywords]) -> t.DataFrame: ...
@overload
def solve(A: t.FrameLike, B: object, **kw: Unpack[t.Keywords]) -> t.Pandas: ...
@overload
def solve(A: t.DataArrayLike, B: object, **kw: Unpack[t.Keywords]) -> t.DataArray: ...
@overload
def solve(A: object, B: t.DataArrayLike, **kw: Unpack[t.Keywords]) -> t.DataArray: ...
@overload
def solve(A: object, B: object, **kw: Unpack[t.Keywords]) -> t.Array: ...
def solve(A: Any, B: Any, *, workers: int | None = None, **options: Unpack[OptionArguments]) -> Any:
    """Solve AX = B for a square A.

    Parameters
    ----------
    A, workers, **options
        As for `inv`.
    B : array_like, sparse matrix, DataFrame or Series
        A vector or a matrix. If both A and B have row labels, rows are matched by label.

    Returns
    -------
    numpy.ndarray, pandas.DataFrame or pandas.Series
        With as many dimensions as B.

    Examples
    --------
    >>> codedinv.solve([[2, 1], [1, 1]], [5, 3]).round(12)
    array([2., 1.])
    """
    return _compute("solve", A, B, workers, options)


@t.typed_as(solve)
def lstsq(A: Any, B: Any, *, workers: int | None = None, **options: Unpack[OptionArguments]) -> Any:
    """Find the X of least norm that minimises ‖AX − B‖, for an A of any shape and rank.

    Parameters
    ----------
    A, B, workers, **options
        As for `solve`, and those of rank as for `pinv`.

    Returns
    -------
    numpy.ndarray, pandas.DataFrame or pandas.Series
        With as many dimensions as B.

    Examples
    --------
    The intercept and slope of the best line through (0, 1), (1, 2) and (2, 6):

    >>> codedinv.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 6]).round(12)
    array([0.5, 2.5])
    """
    return _compute("lstsq", A, B, workers, options)


@overload
def inv_diagonal(A: t.FrameLike, **kw: Unpack[t.Keywords]) -> t.Series: ...
@overload
def inv_diagonal(A: t.DataArrayLike, **kw: Unpack[t.Keywords]) -> t.DataArray: ...
@overload
def inv_diagonal(A: object, **kw: Unpack[t.Keywords]) -> t.Array: ...
def inv_diagonal(A: Any, *, workers: int | None = None, **options: Unpack[OptionArguments]) -> Any:
    """Compute the diagonal of the inverse, without forming the rest.

    Parameters
    ----------
    A, workers, **options
        As for `inv`.

    Returns
    -------
    numpy.ndarray or pandas.Series

    Examples
    --------
    >>> codedinv.inv_diagonal([[2, 1], [1, 1]]).round(12)
    array([1., 2.])
    """
    return _compute("inv_diagonal", A, None, workers, options)


@t.typed_as(inv_diagonal)
def pinv_diagonal(A: Any, *, workers: int | None = None, **options: Unpack[OptionArguments]) -> Any:
    """Compute the diagonal of the pseudoinverse, without forming the rest.

    Parameters
    ----------
    A, workers, **options
        As for `pinv`.

    Returns
    -------
    numpy.ndarray or pandas.Series

    Examples
    --------
    For the Laplacian of a graph with one edge:

    >>> codedinv.pinv_diagonal([[1, -1], [-1, 1]]).round(12)
    array([0.25, 0.25])
    """
    return _compute("pinv_diagonal", A, None, workers, options)


@overload
def inv_entries(A: t.FrameLike, pattern: t.Pairs, **kw: Unpack[t.Keywords]) -> t.Series: ...
@overload
def inv_entries(A: t.DataArrayLike, pattern: t.Pairs, **kw: Unpack[t.Keywords]) -> t.DataArray: ...
@overload
def inv_entries(A: object, pattern: t.Pairs, **kw: Unpack[t.Keywords]) -> t.Array: ...
@overload
def inv_entries(A: object, pattern: object = None, **kw: Unpack[t.Keywords]) -> t.Sparse: ...
def inv_entries(
    A: Any, pattern: Any = None, *, workers: int | None = None, **options: Unpack[OptionArguments]
) -> Any:
    """Compute chosen entries of the inverse, without forming the rest.

    Parameters
    ----------
    A, workers, **options
        As for `inv`. Only pairs can go to `out`.
    pattern : matrix or tuple, optional
        A matrix whose nonzeros mark the entries, by default A. Or ``(rows, columns)``: two
        sequences of positions or labels, which are taken in pairs.

    Returns
    -------
    scipy.sparse.csc_array, numpy.ndarray or pandas.Series
        A sparse matrix for a pattern: what it does not store was not computed. A vector for pairs.

    Examples
    --------
    The entries (0, 1) and (1, 1):

    >>> codedinv.inv_entries([[2, 1], [1, 1]], ([0, 1], [1, 1])).round(12)
    array([-1.,  2.])
    """
    return _compute("inv_entries", A, pattern, workers, options)


@t.typed_as(inv_entries)
def pinv_entries(
    A: Any, pattern: Any = None, *, workers: int | None = None, **options: Unpack[OptionArguments]
) -> Any:
    """Compute chosen entries of the pseudoinverse, without forming the rest.

    Parameters
    ----------
    A, pattern, workers, **options
        As for `inv_entries`, and those of rank as for `pinv`. A pattern has the shape of the
        pseudoinverse, so the default is the transpose of an A that is not square.

    Returns
    -------
    scipy.sparse.csc_array, numpy.ndarray or pandas.Series

    Examples
    --------
    >>> codedinv.pinv_entries([[1, -1], [-1, 1]]).toarray().round(12)
    array([[ 0.25, -0.25],
           [-0.25,  0.25]])
    """
    return _compute("pinv_entries", A, pattern, workers, options)


def inv_quad(
    A: Any, B: Any, *, workers: int | None = None, **options: Unpack[OptionArguments]
) -> Any:
    """Compute the quadratic form bᴴ A⁻¹ b for each column b of B.

    Leverages, prediction variances and Mahalanobis distances are all of this form. For many sparse
    columns, it costs little more than `inv_diagonal`.

    Parameters
    ----------
    A, B, workers, **options
        As for `solve`.

    Returns
    -------
    numpy.ndarray, pandas.Series or scalar
        One number for each column of B, with its label. A scalar if B is a vector.

    Examples
    --------
    The leverages of a regression on X:

    >>> X = np.array([[1, 0], [1, 1], [1, 2]])
    >>> codedinv.inv_quad(X.T @ X, X.T).round(3)
    array([0.833, 0.333, 0.833])
    """
    return _compute("inv_quad", A, B, workers, options)


def pinv_quad(
    A: Any, B: Any, *, workers: int | None = None, **options: Unpack[OptionArguments]
) -> Any:
    """Compute the quadratic form bᴴ A⁺ b for each column b of B, and a square A of any rank.

    Parameters
    ----------
    A, B, workers, **options
        As for `lstsq`.

    Returns
    -------
    numpy.ndarray, pandas.Series or scalar
        As from `inv_quad`.

    Examples
    --------
    The resistance between the ends of a path of two unit resistors:

    >>> laplacian = [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]
    >>> print(codedinv.pinv_quad(laplacian, [1, 0, -1]).round(12))
    2.0
    """
    return _compute("pinv_quad", A, B, workers, options)


def slogdet(
    A: Any, *, pseudo: bool = False, workers: int | None = None, **options: Unpack[OptionArguments]
) -> SlogdetResult:
    """Compute the sign of the determinant and the natural logarithm of its modulus.

    Parameters
    ----------
    A, workers, **options
        As for `inv`. The solver is always ``direct``.
    pseudo : bool
        Take the product of the nonzero eigenvalues of a symmetric or Hermitian A. Which those are
        is decided as for `pinv`, and `rtol`, `rank` or `null_space` may be given.

    Returns
    -------
    sign, logabsdet
        A named tuple, as from `numpy.linalg.slogdet`. A complex matrix has a complex sign.

    Raises
    ------
    SingularMatrixError
        Where `inv` would. NumPy returns ``(0, -inf)``, or a value that is all rounding error.

    Examples
    --------
    >>> sign, logabsdet = codedinv.slogdet([[0, 2], [3, 0]])
    >>> print(sign, np.exp(logabsdet).round(12))
    -1.0 6.0
    >>> print(np.exp(codedinv.slogdet([[1, -1], [-1, 1]], pseudo=True).logabsdet).round(12))
    2.0
    """
    result: SlogdetResult = _compute("slogdet", A, None, workers, {**options, "pseudo": pseudo})
    return result


def factor(
    A: Any, pseudo: bool = False, *, workers: int | None = None, **options: Unpack[OptionArguments]
) -> Factorisation:
    """Factorise a matrix once, for solves and other results that are asked for later.

    Parameters
    ----------
    A : array_like, sparse matrix or DataFrame
        Later changes to it do not reach the factorisation.
    pseudo : bool
        Work with the pseudoinverse, so that A may have any shape and rank.
    workers, **options
        As for `inv`, or with `pseudo` as for `pinv`. They hold for every method of the result. The
        factors are kept in this process, unless `workers` or ``$CODEDINV_URL`` names a cluster.

    Returns
    -------
    Factorisation
        With the methods ``solve``, ``diagonal``, ``entries``, ``quad``, ``slogdet`` and
        ``operator``. Close it, or use it in a ``with`` statement.

    Examples
    --------
    >>> with codedinv.factor([[2, 1], [1, 1]]) as F:
    ...     F.solve([3, 2]).round(12), F.diagonal().round(12)
    (array([1., 1.]), array([1., 2.]))
    """
    return Factorisation(A, pseudo, options, lambda request: _default.starter_for(request, workers))


def _compute(
    operation: str, a: Any, b: Any, workers: int | None, options: Mapping[str, Any]
) -> Any:
    clock = Clock()
    return _default.start(make_request(operation, a, b, options), clock, workers).result()
