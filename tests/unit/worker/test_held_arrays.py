"""What a worker reads ahead and keeps, and how wide its passes are."""

import random
from collections import Counter
from concurrent.futures import Future

import numpy as np
import pytest

from codedinv_tasks._work import Work
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan
from codedinv_tasks.solvers.interface import Settings
from codedinv_tasks.store.records import JobSpec, MatrixHeader
from codedinv_tasks.worker.held_arrays import Arena, HeldArrays
from codedinv_tasks.worker.passes import PassSizes

PARTS = [(step, 0) for step in range(20)]
ORDER, WIDTH = 6400, 128


def counted(window, size=lambda part: 10):
    reads = Counter()
    return HeldArrays(lambda part: reads.update([part]) or Future(), size, window), reads


@pytest.mark.parametrize(("room", "read_again"), [(200, 0), (100, 10), (0, 20)])
def test_a_second_pass_reads_only_what_could_not_be_kept(room, read_again):
    held, reads = counted(window=40)
    held.set_room(room)
    for _ in range(2):
        for place, part in enumerate(PARTS):
            held.read_ahead(PARTS[place:])
            assert place == len(PARTS) - 1 or PARTS[place + 1] in reads
            held.get(part)
    assert reads.total() == len(PARTS) + read_again


@pytest.mark.parametrize("seed", range(5))
def test_held_arrays_stay_within_their_memory(seed):
    rng, (held, _) = random.Random(seed), counted(30, lambda part: 2 * part[0])
    for _ in range(300):
        rng.choice([held.get, held.take, lambda part: held.read_ahead([part])])(rng.choice(PARTS))
        if rng.random() < 0.1:
            held.set_room(rng.randrange(-20, 200))
        assert held.nbytes <= 30 + held.room


def test_touching_an_arena_spoils_nothing_in_it():
    arena, arrays = Arena(2**23), []
    for number in range(1, 12):
        arrays.append(arena.allocate(10**6 + number))
        arrays[-1][:] = number
        arena.touch()
    assert [np.unique(array).tolist() for array in arrays] == [[n] for n in range(1, 12)]
    assert not arena.touch()


def pass_widths(memory=10**12, keeps=False, flops_a_byte=0.0):
    """Return the columns in each pass of one of two workers."""
    plan = FactorPlan("lu", ORDER, tuple(range(0, ORDER + 1, 256)), 8)
    work = Work(Settings(), ORDER, ORDER, False)
    header, edges = MatrixHeader("", (ORDER, ORDER), "F", (), (), 0), range(0, ORDER + 1, WIDTH)
    spec = JobSpec("", "inv", work, header, None, tuple(edges), "shared", 1, False, False, None)
    sizes, dealt, widths = PassSizes(spec, plan, ORDER // 2), list(range(25)), []
    kept = plan.log_bytes * keeps
    while dealt:
        count = len(sizes.choose(dealt, memory, kept, kept, flops_a_byte))
        widths.append(count * WIDTH)
        del dealt[:count]
    return widths


def test_passes_are_narrow_unless_reading_would_outlast_their_arithmetic():
    assert pass_widths() == [512] + [384] * 7
    assert len(pass_widths(flops_a_byte=300)) == 2
    assert pass_widths(flops_a_byte=1000) == [3200]
    assert len(pass_widths(flops_a_byte=1000, keeps=True)) == 8
    assert max(pass_widths(memory=1000 * ORDER * 8, flops_a_byte=1000)) <= 1000
