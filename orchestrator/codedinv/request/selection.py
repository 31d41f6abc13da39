"""Finding rows and columns by position or by label."""

import numbers
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from codedinv.labels import data_arrays, frames
from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks._errors import InputError


@dataclass(frozen=True)
class Words:
    """A choice typed on the command line, where a label and a position look alike."""

    words: tuple[str, ...]


def positions(chosen: Any, size: int, axis: Axis | None, name: str) -> tuple[int, ...] | None:
    """Resolve `columns=` or `rows=`, in the order given.

    Whole numbers are positions, unless the axis has numbers for labels.
    """
    if chosen is None:
        return None
    if data_arrays.is_data_array(chosen):
        chosen = chosen.to_series() if chosen.indexes else chosen.to_numpy()
    numbered = axis is not None and is_numbered(axis)
    if isinstance(chosen, slice):
        if numbered:
            raise InputError(
                f"The labels are numbers, so a slice for {name} is unclear. List them."
            )
        try:
            return tuple(range(size)[chosen])
        except (TypeError, ValueError) as error:
            raise InputError(f"A slice for {name} must be of positions ({error}).") from error
    if isinstance(chosen, Words):
        return _typed(chosen.words, size, axis, name)
    if isinstance(chosen, Set | Mapping):
        raise InputError(f"{name} is taken in the order given, so it must be a list.")
    single = isinstance(chosen, str) or not isinstance(chosen, Iterable) or _is_scalar_array(chosen)
    if isinstance(chosen, tuple) and axis is not None and len(axis.names) > 1:
        single = len(chosen) == len(axis.names) and _is_label(chosen, axis)
    items = [chosen] if single else list(chosen)
    items = [item.item() if _is_scalar_array(item) else item for item in items]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != size:
            raise InputError(f"The mask for {name} has {len(items)} entries, and needs {size}.")
        if frames.is_pandas(chosen) and axis and tuple(chosen.index) != axis.labels:
            raise InputError(f"The mask for {name} has other labels, or another order. Reindex it.")
        return tuple(np.flatnonzero(items).tolist())
    if all(map(_is_whole, items)) and not numbered:
        return tuple(_position(int(item), size, name) for item in items)
    if axis is None:
        raise InputError(f"The matrix has no labels, so {name} must be whole numbers, from 0.")
    return look_up(items, axis.labels, name)


def subset(axis: Axis | None, chosen: Sequence[int] | None) -> Axis | None:
    if axis is None or chosen is None:
        return axis
    source = None if axis.source is None else axis.source[list(chosen)]
    dimension = axis.dimension
    if dimension is not None:
        coordinates = tuple((name, values[list(chosen)]) for name, values in dimension.coordinates)
        dimension = replace(dimension, coordinates=coordinates)
    return Axis(tuple(axis.labels[position] for position in chosen), axis.names, source, dimension)


def alignment(wanted: Axis | None, found: Axis | None) -> tuple[int, ...] | None:
    """Return the order that gives B's rows the labels of A's, if they do not have them already."""
    if wanted is None or found is None or _agree(wanted, found):
        return None
    if wanted.is_positional or found.is_positional:
        return None
    # pandas numbers rows unasked, while a coordinate in xarray is there because someone set it.
    a_numbered, b_numbered = (is_default(axis) and not axis.dimension for axis in (wanted, found))
    if is_shuffle(wanted, found):
        if a_numbered or b_numbered:
            raise InputError(
                "The rows of A or B are numbered 0, 1, 2, …, and the other's have those numbers in "
                "another order. Give B.loc[A.index] to match rows by label, or B.to_numpy() to "
                "match them by position."
            )
        return look_up(wanted.labels, found.labels, "the rows of B")
    if b_numbered or (a_numbered and not any(map(_is_number, found.labels))):
        return None
    stray = next(iter(set(wanted.labels) ^ set(found.labels)))
    raise InputError(
        f"The rows of A and B have different labels: only one has {stray!r}. Make them agree, or "
        "give B without labels to match rows by position."
    )


def is_shuffle(first: Axis, second: Axis) -> bool:
    """Return whether two axes have the same labels in different orders."""
    if first.is_positional or second.is_positional:
        return False
    return not _agree(first, second) and set(first.labels) == set(second.labels)


def _agree(first: Axis, second: Axis) -> bool:
    # An index takes NaN labels for equal.
    indexed = first.source is not None and first.source.equals(second.source)
    return first.labels == second.labels or bool(indexed)


def is_default(axis: Axis) -> bool:
    return all(_is_whole(label) and label == place for place, label in enumerate(axis.labels))


def is_numbered(axis: Axis) -> bool:
    """Return whether an axis has numbers for labels, other than its positions."""
    return not is_default(axis) and any(map(_is_number, axis.labels))


def require_one_order(table: Labelled, part: str) -> None:
    """Refuse to take a part of the inverse by position where the labels would give another."""
    if table.rows and table.columns and is_shuffle(table.rows, table.columns):
        raise InputError(
            f"The rows and columns of A have the same labels in different orders, so its {part} "
            "is unclear. Put them in one order, as A[A.index] does, or give A without labels."
        )


def _typed(words: Sequence[str], size: int, axis: Axis | None, name: str) -> tuple[int, ...]:
    if axis is not None:
        spelled = [
            "/".join(map(str, label)) if isinstance(label, tuple) else str(label)
            for label in axis.labels
        ]
        if any(label.isdigit() for label in spelled) or not all(map(_is_digits, words)):
            return look_up(words, spelled, name)
    if not all(map(_is_digits, words)):
        raise InputError(f"The matrix has no labels, so --{name} must be whole numbers, from 0.")
    return tuple(_position(int(word), size, name) for word in words)


def look_up(items: Sequence[Any], labels: Sequence[Any], name: str) -> tuple[int, ...]:
    counts = Counter(labels)
    for item in items:
        try:
            count = counts[item]
        except TypeError:
            count = 0
        if count == 0:
            examples = ", ".join(map(repr, labels[:4]))
            raise InputError(f"There is no label {item!r} for {name}. The labels begin {examples}.")
        if count > 1:
            raise InputError(f"The label {item!r} for {name} stands {count} times. Make it unique.")
    places = {label: place for place, label in enumerate(labels)}
    return tuple(places[item] for item in items)


def _position(position: int, size: int, name: str) -> int:
    if not -size <= position < size:
        raise InputError(f"The result has {size} {name}, counted from 0, so {position} is not one.")
    return position % size


def _is_label(item: tuple[Any, ...], axis: Axis) -> bool:
    return all(isinstance(part, Hashable) for part in item) and item in axis.labels


def _is_number(item: object) -> bool:
    return isinstance(item, numbers.Real) and not isinstance(item, bool)


def _is_whole(item: object) -> bool:
    return isinstance(item, numbers.Integral) and not isinstance(item, bool)


def _is_scalar_array(item: object) -> bool:
    return isinstance(item, np.ndarray) and item.ndim == 0


def _is_digits(word: str) -> bool:
    return word.isascii() and word.removeprefix("-").isdigit()
