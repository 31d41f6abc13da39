"""Which of a file's variables is the matrix."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

from codedinv.files.source import Source
from codedinv.labels.labelled import Labelled
from codedinv_tasks.solvers.interface import Matrix

_MOST_VARIABLES = 100_000
"""Ends the search where HDF5 links a struct into itself."""
_DEEPEST = 8


@dataclass(frozen=True)
class Variable:
    """A variable or a field, of which nothing large has been read yet."""

    name: str
    kind: str
    """Its type, in the file's own word."""
    shape: tuple[int, ...] = ()
    load: Callable[[], Matrix] | None = None
    """None unless it is an array of numbers."""
    fields: Callable[[], Iterable["Variable"]] = tuple


def read_chosen(source: Source, variables: list[Variable]) -> Labelled:
    wanted = source.options.variable
    chosen = _default(source, variables) if wanted is None else _named(source, variables, wanted)
    assert chosen.load is not None
    return Labelled(chosen.load())


def _named(source: Source, variables: list[Variable], wanted: str) -> Variable:
    for level in _levels(variables, lambda name: wanted.startswith(name + ".")):
        for variable in level:
            if variable.name == wanted and variable.load:
                return variable
            if variable.name == wanted:
                inside = [item.name for level in _levels([variable]) for item in level if item.load]
                remedy = "Save its numbers as a matrix."
                if inside:
                    remedy = f"Give {source.flag('variable')} with one of {str(inside[:20])[1:-1]}."
                raise source.error(f"{wanted!r} is of type {variable.kind!r}. {remedy}")
    return _one_of(source, variables, _with_numbers(variables))


def _default(source: Source, variables: list[Variable]) -> Variable:
    """Take the only matrix, looking inside structs only where there is none outside them."""
    for level in _levels(variables):
        matrices = {item.name: item for item in level if item.load and math.prod(item.shape) != 1}
        # The SuiteSparse collection keeps a matrix and its right-hand sides under these names.
        usual = [
            name for name in ("Problem.b", "Problem.A")[source.is_matrix :] if name in matrices
        ]
        filled = [item for item in matrices.values() if 0 not in item.shape]
        if usual or len(filled) == 1:
            chosen = matrices[usual[0]] if usual else filled[0]
            if len(variables) > 1 or chosen is not variables[0]:
                source.note(f"read {chosen.name!r}. For another, give {source.flag('variable')}.")
            return chosen
        if filled:
            return _one_of(source, variables, filled)
    return _one_of(source, variables, _with_numbers(variables))


def _one_of(source: Source, variables: list[Variable], candidates: list[Variable]) -> Variable:
    if variables and not candidates:
        found = [item for level in _levels(variables) for item in level][:5]
        raise source.error(
            "it holds no variable with numbers: "
            + ", ".join(f"{item.name!r} is of type {item.kind!r}" for item in found)
            + ". Save the numbers as a matrix."
        )
    by_name = {item.name: item for item in candidates}
    return by_name[source.choose("variable", source.options.variable, list(by_name))]


def _with_numbers(variables: list[Variable]) -> list[Variable]:
    return [item for level in _levels(variables) for item in level if item.load]


def _levels(
    level: list[Variable], enter: Callable[[str], bool] = lambda _: True
) -> Iterator[list[Variable]]:
    """Yield the variables, then their fields under dotted names, and so on."""
    for _ in range(_DEEPEST):
        yield level
        fields = (
            replace(field, name=f"{struct.name}.{field.name}")
            for struct in level
            if enter(struct.name)
            for field in struct.fields()
        )
        level = list(islice(fields, _MOST_VARIABLES))
