"""The numerics for each method of a plan."""

from codedinv_tasks.solvers.distributed_dense.elimination import Elimination
from codedinv_tasks.solvers.distributed_dense.log import Factoriser, Log, Meter
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan
from codedinv_tasks.solvers.distributed_dense.reduction import Reduction
from codedinv_tasks.solvers.distributed_dense.streamed import StreamedSolver, Task
from codedinv_tasks.solvers.distributed_dense.streamed_square import StreamedSquareSolver
from codedinv_tasks.solvers.distributed_dense.streamed_tall import StreamedTallSolver


def factoriser(plan: FactorPlan, log: Log, meter: Meter, memory: int) -> Factoriser:
    """Return a worker's part in a log that has its scales."""
    return Elimination(plan, log, meter, memory) if plan.is_square else Reduction(plan, log, meter)


def solver(plan: FactorPlan, log: Log, meter: Meter, task: Task) -> StreamedSolver:
    """Return the solver for a log. That of a tall matrix must be complete."""
    return (StreamedSquareSolver if plan.is_square else StreamedTallSolver)(plan, log, meter, task)
