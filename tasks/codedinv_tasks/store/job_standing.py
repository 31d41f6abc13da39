"""Whether anybody still waits for a job."""

from typing import Literal

from codedinv_tasks.store import keys
from codedinv_tasks.store.connection import Store

Standing = Literal["wanted", "abandoned", "over"]


def read(store: Store, job_id: str) -> Standing:
    """An abandoned job's client has fallen silent, and may come back."""
    job = keys.job(job_id)
    with store.client() as client, client.pipeline() as transaction:
        status, leased = transaction.hget(job, "status").exists(f"{job}:lease").execute()
    if status != b"running":
        return "over"
    return "wanted" if leased else "abandoned"
