"""How long things may take, and the environment variables that say so."""

import math
import os
from dataclasses import dataclass, fields

from codedinv_tasks._errors import InputError


@dataclass(frozen=True)
class Timings:
    """Seconds. Each is read from ``CODEDINV_`` and its name in capitals."""

    silence: float = 10.0
    """A worker or an orchestrator that has not been heard for this long is gone."""
    patience: float = 60.0
    """How long a job waits for a worker, for Redis to answer, or for room in Redis."""
    keep: float = 3600.0
    """How long Redis keeps a job or a matrix that nobody looks after."""
    stall: float = 600.0
    """A solving process that does not run at all for this long is hung."""
    short: float = 10.0
    """How long a worker lets a job run beside another, before it has that job wait its turn."""

    @classmethod
    def from_environment(cls) -> "Timings":
        found = {item.name: positive_setting(item.name) for item in fields(cls)}
        return cls(**{name: value for name, value in found.items() if value is not None})

    @property
    def beat(self) -> float:
        """The time between two signs of life."""
        return min(0.5, self.silence / 8)

    @property
    def keep_text(self) -> str:
        """`keep` for a message, such as "90 days"."""
        for unit, seconds in (("days", 86400), ("hours", 3600), ("minutes", 60)):
            if self.keep >= 2 * seconds:
                return f"{self.keep // seconds:.0f} {unit}"
        return f"{self.keep:g} s"


def positive_setting(name: str) -> float | None:
    """Read a positive number from the variable ``CODEDINV_<NAME>``, if that is set."""
    variable = f"CODEDINV_{name.upper()}"
    text = os.environ.get(variable)
    if not text:
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f"{variable} is {text!r}. Set it to a positive number, or unset it.")
    return value
