"""The errors that users see. Each message names its cause and a remedy."""

from numpy.linalg import LinAlgError


class CodedInvError(Exception):
    """Base class of every error that codedinv raises."""


class InputError(CodedInvError, ValueError):
    """A matrix, a file or an option cannot be used."""


class SingularMatrixError(CodedInvError, LinAlgError):
    """The matrix has no inverse in double precision."""


class NotConvergedError(CodedInvError, LinAlgError):
    """A solver stopped before its answer passed the check."""


class ClusterError(CodedInvError):
    """Redis or the workers cannot carry the job."""


class JobTimeout(CodedInvError, TimeoutError):
    """The deadline passed before the job was done."""


class JobCancelled(CodedInvError):
    """The job was cancelled."""
