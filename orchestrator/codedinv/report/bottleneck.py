"""Whether a job spent more time on moving data than on arithmetic, and what would mend that."""

from collections.abc import Sequence

from codedinv.report.timeline import WorkerReport
from codedinv_tasks.store.usage import Usage

_LEAST_SECONDS = 1.0
"""If each worker stood still for less, a remedy is not worth anyone's trouble."""


def describe(workers: Sequence[WorkerReport]) -> str | None:
    """Return a few sentences if transfers limited a job, and otherwise None.

    A worker that is held up by a transfer makes others wait for its steps. So the waiting is put
    down to the transfers too, provided that they take at least half as long as the arithmetic.
    """
    known = [worker.usage for worker in workers if worker.usage]
    total = sum(known, Usage())
    idle = total.reading + total.waiting
    if idle <= total.computing or total.reading < max(
        total.computing / 2, _LEAST_SECONDS * len(known)
    ):
        return None
    faster = "keep the data in a store with more bandwidth (--data-url)"
    if total.from_caches + total.to_caches > total.from_store + total.to_store:
        cause, remedy = "the network", "Use faster links, or fewer and larger machines"
    elif total.to_store >= total.from_store:
        cause, remedy = "the store", f"Ask for less of the result, or {faster}"
    elif total.from_caches:
        cause = "the store"
        remedy = f"See if the workers' logs warn of caches, raise --cache-size, or {faster}"
    else:
        cause, remedy = "the store", f"Start the workers with --cache-bind, or {faster}"
    share = total.computing / (idle + total.computing)
    return f"The workers mostly waited for {cause}, and computed {share:.0%} of the time. {remedy}."
