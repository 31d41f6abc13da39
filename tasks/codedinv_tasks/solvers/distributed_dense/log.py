"""What the numerics see of the store: panels of the matrix, and the steps published so far."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, TypeAlias

from codedinv_tasks.solvers.interface import Array

Meter: TypeAlias = Callable[[float], None]
"""Told the flops of each operation before it begins. Raises if the work is no longer wanted."""

Part: TypeAlias = tuple[int, int]
"""Names an array to read: a step and the index of one of its arrays, or a panel and `PANEL`."""

PANEL = -1


class Unsuited(Exception):
    """The method does not suit the matrix, and the next one must be tried."""


class Log(Protocol):
    """A step is a few arrays in Fortran order, and never changes once it is published."""

    def columns(self, start: int, out: Array) -> Array:
        """Fill `out` with the panel of S that begins at column `start`, and return it."""

    def has(self, step: int) -> bool:
        """Say whether a step is published."""

    def expect(self, parts: Iterable[Part]) -> bool:
        """Name the next reads in their order, so that they can run beside the arithmetic.

        Return whether the first is still on its way, so that reading it now would mean waiting.
        """

    def read(self, step: int, part: int, buffer: Array | None = None) -> Array:
        """Return one of a step's arrays, which may live in the flat `buffer`. Never write to it.

        A solver may ask for a step that is still to come, and then waits for it.
        """

    def publish(self, step: int, parts: Sequence[Array]) -> None:
        """Offer a step, whose arrays must not change afterwards. It may be written later.

        Another worker's copy may come first, so only what `read` returns may be used.
        """


class Factoriser(Protocol):
    """One worker's part in making a log."""

    memory: int
    """The bytes that it may fill, which can change."""

    @property
    def started(self) -> Sequence[int]:
        """The steps that it has put work into."""

    def advance(self, steps: Sequence[int]) -> bool:
        """Work a little towards these unpublished steps. Return False if they all must wait."""
