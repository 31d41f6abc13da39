"""The numerics for each method of a plan."""

from codedinv_tasks.solvers.distributed_dense.elimination import Elimination
from codedinv_tasks.solvers.distributed_dense.log import Factoriser, Log, Meter
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan
from codedinv_tasks.solvers.distributed_dense.reduction import Reduction
from codedinv_tasks.solvers.distributed_dense.square_solver import SquareSolver
from codedinv_tasks.solvers.distributed_dense.streamed import StreamedSolver, Task
from codedinv_tasks.solvers.distributed_dense.tall_solver import TallSolver


def factoriser(plan: FactorPlan, log: Log, meter: Meter, memory: int) -> Factoriser:
    """Return a worker's part in a log that has its scales."""
    return Elimination(plan, log, meter, memory) if plan.is_square else Reduction(plan, log, meter)


def solver(plan: FactorPlan, log: Log, meter: Meter, task: Task) -> StreamedSolver:
    """Return the solver for a log. That of a tall matrix must be complete."""
    return (SquareSolver if plan.is_square else TallSolver)(plan, log, meter, task)
