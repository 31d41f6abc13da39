"""Matrix inverses and pseudoinverses on Celery workers, on time when some of them are not.

The names in ``__all__`` are the public interface. Every module inside the package is internal.
"""

import logging as _logging

from codedinv._client import Client, WorkerInfo
from codedinv._factorisation import Factorisation
from codedinv._functions import (
    factor,
    inv,
    inv_diagonal,
    inv_entries,
    inv_quad,
    lstsq,
    pinv,
    pinv_diagonal,
    pinv_entries,
    pinv_quad,
    slogdet,
    solve,
)
from codedinv._job import Job
from codedinv.local.cluster import LocalCluster
from codedinv.paper.measures import (
    ErrorBound,
    corollary2_bound,
    corrected_bound,
    err_frobenius,
    err_l2,
    err_relative_frobenius,
    proposition1_bound,
)
from codedinv.report.report import Report
from codedinv.report.timeline import Span, WorkerReport
from codedinv_tasks._errors import (
    ClusterError,
    CodedInvError,
    InputError,
    JobCancelled,
    JobTimeout,
    NotConvergedError,
    SingularMatrixError,
)
from codedinv_tasks.store.usage import Usage

__version__ = "0.2.0"

__all__ = [
    "Client",
    "ClusterError",
    "CodedInvError",
    "ErrorBound",
    "Factorisation",
    "InputError",
    "Job",
    "JobCancelled",
    "JobTimeout",
    "LocalCluster",
    "NotConvergedError",
    "Report",
    "SingularMatrixError",
    "Span",
    "Usage",
    "WorkerInfo",
    "WorkerReport",
    "corollary2_bound",
    "corrected_bound",
    "err_frobenius",
    "err_l2",
    "err_relative_frobenius",
    "factor",
    "inv",
    "inv_diagonal",
    "inv_entries",
    "inv_quad",
    "lstsq",
    "pinv",
    "pinv_diagonal",
    "pinv_entries",
    "pinv_quad",
    "proposition1_bound",
    "slogdet",
    "solve",
]

_logging.getLogger("codedinv").addHandler(_logging.NullHandler())
