"""A matrix with labels on its axes, with no need for pandas."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from codedinv_tasks.solvers.interface import Matrix


@dataclass(frozen=True)
class Axis:
    """The labels of one axis. With several levels, each label is a tuple with one entry a level."""

    labels: tuple[Hashable, ...]
    names: tuple[Hashable, ...] = (None,)
    """One name, or None, for each level."""
    source: Any = field(default=None, compare=False, repr=False)
    """The pandas index that this came from, which knows its own type."""
    dimension: "Dimension | None" = None

    @property
    def is_positional(self) -> bool:
        return self.dimension is not None and not self.dimension.indexed


@dataclass(frozen=True)
class Dimension:
    """What xarray knows of an axis, beside its index."""

    name: Hashable
    indexed: bool
    """If not, the axis's labels are only its positions."""
    coordinates: tuple[tuple[Hashable, Any], ...] = field(default=(), compare=False)
    """The other arrays along it, by name."""


@dataclass(frozen=True)
class Labelled:
    """A matrix or vector and the labels that it has. A vector's labels are in `rows`."""

    values: Matrix
    rows: Axis | None = None
    columns: Axis | None = None
    square_hint: str = field(default="", compare=False)
    """For a table from a file: how to read a square part of it."""
