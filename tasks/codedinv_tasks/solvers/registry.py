"""The solvers by name. Their modules are loaded only when asked for."""

from importlib import import_module
from typing import TYPE_CHECKING, cast

from codedinv_tasks._errors import InputError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoints

    from codedinv_tasks.solvers.interface import SolverFactory

ENTRY_POINT_GROUP = "codedinv.solvers"

_MODULES = {
    "direct": ".direct",
    "sd": ".iterative.steepest_descent",
    "cg": ".iterative.conjugate_gradients",
    "block-cg": ".iterative.block_cg",
    "lsmr": ".iterative.lsmr",
}

BUILT_IN = ("auto", *_MODULES)
"""The names that need no other package. ``auto`` chooses among the rest."""


def names() -> tuple[str, ...]:
    """Return the built-in names, then those that installed packages add."""
    return BUILT_IN + tuple(sorted(_entry_points().names - set(BUILT_IN)))


def load(name: str) -> "SolverFactory":
    """Return the function that prepares a problem for the solver of this name.

    ``auto`` has none: it is an order in which the engine tries the others.

    Raises
    ------
    InputError
        If there is no such solver, or its package cannot be imported.
    """
    if name in _MODULES:
        return cast("SolverFactory", import_module(_MODULES[name], __package__).prepare)
    found = _entry_points()
    if name not in found.names:
        raise InputError(
            f"There is no solver named {name!r}. Choose one of {', '.join(names())}, "
            "or install the package that provides it on every worker."
        )
    try:
        return cast("SolverFactory", found[name].load())
    except Exception as error:
        raise InputError(
            f"The solver {name!r} could not be loaded ({error!r}). "
            "Reinstall its package on every worker, or choose another solver."
        ) from error


def _entry_points() -> "EntryPoints":
    from importlib.metadata import entry_points

    return entry_points(group=ENTRY_POINT_GROUP)
