"""The binary fractional repetition code of Algorithms 3 and 4."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from codedinv.coding.blocks import block_edges


class RepetitionCode:
    """Gives each of k blocks of `columns` to s + 1 of `workers`, where s is `stragglers`.

    Workers count from 0. Worker w has block ``w // (s + 1)`` and class ``w % (s + 1)``. There are
    k = ⌊N/(s+1)⌋ blocks, or one for each column if that is fewer. Workers left over join the groups
    in turn.
    """

    def __init__(self, columns: int, workers: int, stragglers: int) -> None:
        if not 0 <= stragglers < workers:
            raise ValueError(f"{workers} workers cannot tolerate {stragglers} stragglers")
        self.columns = columns
        self.workers = workers
        self.classes = stragglers + 1
        self.blocks = max(1, min(workers // self.classes, columns))
        self.edges = block_edges(columns, self.blocks)

    def block_of(self, worker: int) -> int:
        leftover = worker - self.blocks * self.classes
        return worker // self.classes if leftover < 0 else leftover % self.blocks

    def class_of(self, worker: int) -> int:
        return worker % self.classes

    @cached_property
    def first_rows(self) -> NDArray[np.intp]:
        """Worker w has the encoded rows from ``first_rows[w]`` up to ``first_rows[w + 1]``."""
        widths = np.diff(self.edges)[[self.block_of(worker) for worker in range(self.workers)]]
        return np.concatenate(([0], np.cumsum(widths)))

    @cached_property
    def encoding_matrix(self) -> csr_array:
        """Algorithm 3: a row for each column that each worker solves, so n(s+1) × n as a rule."""
        return self._selection(range(self.workers))

    def assigned_columns(self, worker: int) -> NDArray[np.intp]:
        """Read a worker's columns off its rows of the encoding matrix."""
        matrix = self.encoding_matrix
        first, stop = matrix.indptr[self.first_rows[worker : worker + 2]]
        columns: NDArray[np.intp] = matrix.indices[first:stop]
        return columns

    def complete_class(self, reported: Iterable[int]) -> int | None:
        """Return a residue class that has a reported worker for every block, if there is one.

        By the pigeonhole principle, one exists once any N - s workers have reported.
        """
        covered: list[set[int]] = [set() for _ in range(self.classes)]
        for worker in reported:
            covered[self.class_of(worker)].add(self.block_of(worker))
        whole = (residue for residue, blocks in enumerate(covered) if len(blocks) == self.blocks)
        return next(whole, None)

    def decoding_matrix(self, reported: Iterable[int]) -> csr_array:
        """Algorithm 4: the encoding matrix restricted to one complete class of `reported`.

        Its transpose times the encoding matrix is the identity.
        """
        reported = sorted(reported, reverse=True)
        residue = self.complete_class(reported)
        if residue is None:
            raise ValueError("no residue class is complete")
        chosen = {self.block_of(w): w for w in reported if self.class_of(w) == residue}
        return self._selection(sorted(chosen.values()))

    def decoded_from(self, reported: Iterable[int]) -> NDArray[np.intp]:
        """Apply the decoding matrix to the owners of the encoded rows: who supplies each column."""
        owners = np.repeat(np.arange(self.workers), np.diff(self.first_rows))
        suppliers: NDArray[np.intp] = self.decoding_matrix(reported).T @ owners
        return suppliers

    def _selection(self, workers: Iterable[int]) -> csr_array:
        """Put an identity on the block of each of `workers`, in that worker's rows."""
        filled = np.zeros(self.first_rows[-1] + 1, np.intp)
        columns = []
        for worker in workers:
            block = self.block_of(worker)
            filled[self.first_rows[worker] + 1 : self.first_rows[worker + 1] + 1] = 1
            columns.append(np.arange(self.edges[block], self.edges[block + 1]))
        indices = np.concatenate(columns)
        parts = (np.ones(len(indices), np.int8), indices, np.cumsum(filled))
        return csr_array(parts, shape=(len(filled) - 1, self.columns))
