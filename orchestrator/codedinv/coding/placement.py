"""Which machine gets which place in the code, and so which panels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from codedinv.coding.encoding_matrix import RepetitionCode

_MOST_COLUMNS = 2**20
"""A job with more, such as one for chosen entries, would spend long on its encoding matrix."""


@dataclass(frozen=True)
class Plan:
    """Who is asked for what in one round of a job."""

    code: RepetitionCode
    workers: tuple[str, ...]
    """The worker at each index of the code."""
    panel_of: NDArray[np.intp]
    """The panel that holds each of the code's columns."""

    def panels(self, index: int) -> tuple[int, ...]:
        """Return the panels that the encoding matrix gives to the worker at `index`."""
        return tuple(np.unique(self.panel_of[self.code.assigned_columns(index)]).tolist())

    def blocks(self) -> list[tuple[int, ...]]:
        return [self.panels(block * self.code.classes) for block in range(self.code.blocks)]


def place(code: RepetitionCode, hosts: Mapping[str, str]) -> tuple[str, ...]:
    """Order workers so that each group spans as many hosts as it can.

    Workers are dealt to the groups one host after another, so two of a host meet in a group only
    if that host has more workers than there are groups.
    """
    dealt = sorted(hosts, key=hosts.__getitem__)
    grouped = code.blocks * code.classes
    groups = (dealt[block : grouped : code.blocks] for block in range(code.blocks))
    return (*(worker for group in groups for worker in group), *dealt[grouped:])


def make_plan(
    edges: Sequence[int], missing: Sequence[int], hosts: Mapping[str, str], stragglers: int
) -> Plan:
    """Encode the `missing` panels for the workers in `hosts`, which maps each to its machine.

    A new job's panels were cut to fit its blocks, so its columns are encoded. Where they no longer
    fit, because some are in hand or the workers have changed, whole panels stand in for columns.
    """
    stragglers = min(stragglers, len(hosts) - 1)
    code = RepetitionCode(edges[-1], len(hosts), stragglers)
    fit = len(missing) == len(edges) - 1 and set(code.edges) <= set(edges)
    if fit and edges[-1] <= _MOST_COLUMNS:
        panel_of = np.repeat(np.arange(len(missing)), np.diff(edges))
    else:
        code = RepetitionCode(len(missing), len(hosts), stragglers)
        panel_of = np.array(sorted(missing))
    return Plan(code, place(code, hosts), panel_of)
