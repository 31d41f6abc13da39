"""What the panels of a result say of it as a whole."""

from codedinv_tasks._work import Work, require_one_rank
from codedinv_tasks.solvers.interface import CheckedPanel
from codedinv_tasks.store.records import Receipt


class Findings:
    """Gathers the fields of a `Report` that come from the panels, wherever those were solved."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self.solvers: set[str] = set()
        self.residual, self.iterations = 0.0, 0
        self.rank: int | None = None
        self.is_rank_settled = False
        """Whether later panels of a pseudoinverse must have this `rank`, even if it is None."""
        self.warning: str | None = None

    def add(self, panel: CheckedPanel | Receipt) -> None:
        """Take in a panel, or raise if it was cut off at another rank than the earlier ones."""
        if self.is_rank_settled and not panel.any_rank:
            require_one_rank(self._work, self.rank, panel.rank)
        self.is_rank_settled |= not panel.any_rank
        self.rank = panel.rank if self.rank is None else self.rank
        self.warning = self.warning or panel.warning
        self.solvers.add(panel.solver)
        self.residual = max(self.residual, float(panel.residual))
        self.iterations = max(self.iterations, int(panel.iterations))
