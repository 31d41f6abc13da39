"""The options that every operation takes, and their checks."""

import difflib
import numbers
import os
import sys
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
from numpy.typing import DTypeLike

from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Settings, StopRule
from codedinv_tasks.store.records import Scheme


class OptionArguments(TypedDict, total=False):
    """The keyword arguments of every operation, for type checkers."""

    stragglers: int | None
    scheme: Scheme
    solver: str
    tol: float | None
    stop: StopRule
    max_iterations: int | None
    scale: float | None
    rtol: float | None
    rank: int | None
    null_space: Any
    dtype: DTypeLike
    timeout: float | None
    progress: bool
    out: str | os.PathLike[str] | None


@dataclass(frozen=True)
class Options:
    stragglers: int | None = None
    scheme: Scheme = "shared"
    solver: str = "auto"
    tol: float | None = None
    stop: StopRule = "residual"
    max_iterations: int | None = None
    scale: float | None = None
    rtol: float | None = None
    rank: int | None = None
    null_space: Any = None
    dtype: np.dtype[Any] | None = None
    timeout: float | None = None
    progress: bool = False
    out: Path | None = None

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Options":
        names = [item.name for item in fields(cls)]
        for name in given:
            choose("option", name, names)
        values = {**vars(cls()), **{k: v for k, v in given.items() if v is not None}}
        choose("scheme", values["scheme"], ("shared", "paper"))
        choose("stop", values["stop"], ("residual", "gradient", "step"))
        if not isinstance(values["solver"], str):
            raise InputError(f"solver is {values['solver']!r}. Give its name, such as 'auto'.")
        if values["stop"] != "residual" and values["solver"] in _RESIDUAL_ONLY:
            raise InputError(f"stop={values['stop']!r} is a rule for solver='sd' or solver='cg'.")
        values["stragglers"] = whole_number("stragglers", values["stragglers"], 0)
        values["max_iterations"] = whole_number("max_iterations", values["max_iterations"], 1)
        for name in ("tol", "scale", "timeout"):
            values[name] = positive_number(name, values[name])
        if not (isinstance(values["rtol"], numbers.Real) and values["rtol"] == 0):
            positive_number("rtol", values["rtol"], below=1)
        values["rtol"] = None if values["rtol"] is None else float(values["rtol"])
        values["rank"] = whole_number("rank", values["rank"], 1)
        if values["progress"] not in (True, False):
            raise InputError(f"progress is {values['progress']!r}. Give True or False.")
        values["dtype"] = _floating_type(values["dtype"])
        values["out"] = npy_path(values["out"])
        return cls(**values)

    @property
    def single(self) -> bool:
        return self.dtype in (np.float32, np.complex64)

    def settings(self, *, pseudo: bool, epsilon: float) -> Settings:
        if self.rtol is not None and not pseudo:
            raise InputError("rtol is the rank cutoff of pinv and lstsq. For accuracy, use tol.")
        given = [name for name in _RANK_OPTIONS if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"`{given[0]}` and `{given[1]}` both decide the rank. Give one.")
        if given and not pseudo:
            raise InputError(
                f"`{given[0]}` is for a pseudoinverse or a pseudo-determinant. {_PSEUDO}"
            )
        if given and self.solver in _ITERATIVE:
            raise InputError(
                f"solver={self.solver!r} knows no rank, so it cannot apply `{given[0]}`. Use "
                "solver='direct', or leave that out."
            )
        # Settings take over the options of the same names. The null space is added later.
        shared = {item.name for item in fields(Settings)} & {*vars(self), "single"} - {"null_space"}
        return Settings(pseudo=pseudo, epsilon=epsilon, **{n: getattr(self, n) for n in shared})


_RANK_OPTIONS = ("rtol", "rank", "null_space")
_PSEUDO = "Use pinv or lstsq, or give slogdet pseudo=True."
DTYPES = ("float32", "float64", "complex64", "complex128")
_ITERATIVE = ("sd", "cg", "block-cg", "lsmr")
_RESIDUAL_ONLY = ("auto", "direct", "block-cg", "lsmr")


def choose(what: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        near = difflib.get_close_matches(str(value), choices, 1)
        hint = f"Did you mean {near[0]!r}? " if near else ""
        raise InputError(f"Unknown {what} {value!r}. {hint}Choose from: {', '.join(choices)}.")


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r:.40}. Give True or False.")
    return bool(value)


def whole_number(name: str, value: Any, least: int) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return min(int(value), 2**62)


def positive_number(name: str, value: Any, below: float = sys.float_info.max) -> float | None:
    if value is None:
        return None
    number: Any = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < number < below:
        limit = " below 1" if below == 1 else ""
        raise InputError(f"{name} is {value!r:.40}. Give a finite, positive number{limit}.")
    return float(value)


def _floating_type(given: Any) -> np.dtype[Any] | None:
    with suppress(TypeError, ValueError, SyntaxError):
        if given is None or np.dtype(given).name in DTYPES:
            return None if given is None else np.dtype(np.dtype(given).name)
    raise InputError(f"dtype is {given!r:.40}. Choose from: {', '.join(DTYPES)}.")


def npy_path(out: Any) -> Path | None:
    if out is None:
        return None
    try:
        path = Path(out).expanduser().absolute()
        usable = path.suffix.lower() == ".npy" and b"\0" not in str(path).encode()
    except (TypeError, ValueError, RuntimeError):
        usable = False
    if not usable:
        raise InputError("out must be the path of a .npy file, such as out='inverse.npy'.")
    return path
