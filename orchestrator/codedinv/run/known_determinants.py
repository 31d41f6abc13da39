"""Log-determinants that came with an earlier job in this process, whose factors are not kept."""

import contextlib
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

from codedinv.request.request import Request
from codedinv_tasks._errors import CodedInvError
from codedinv_tasks.solvers.interface import CheckedPanel
from codedinv_tasks.store.matrices import Upload

if TYPE_CHECKING:
    from codedinv_tasks.solvers.engine import Prepared

_MOST = 64

_known: dict[Hashable, CheckedPanel] = {}


def remember(request: Request, prepared: "Prepared") -> None:
    """Keep the determinant if the job was for entries of the inverse: it is cheap by then."""
    from codedinv_tasks.solvers import mixed_precision

    work = request.work
    picks = work.diagonal or work.kind == "entries"
    # Factors for few solves may be in single precision, which gives no determinant.
    refined = mixed_precision.suits(request.matrix, work.solves or work.count)
    if picks and prepared.is_factorised and not (refined or work.settings.pseudo or work.kept):
        for key in list(_known)[:-_MOST]:
            _known.pop(key, None)
        with contextlib.suppress(CodedInvError, MemoryError):
            _known[_key(request)] = prepared.slogdet(lambda: None)


def recall(request: Request) -> CheckedPanel | None:
    may_be_known = _known and request.work.kind == "slogdet" and not request.work.kept
    return _known.get(_key(request)) if may_be_known else None


def _key(request: Request) -> Hashable:
    return Upload(request.matrix).header.digest, replace(request.work.settings, solver="direct")
