"""What a codedinv worker runs: ``celery -A codedinv_tasks worker``, with ``CODEDINV_URL`` set.

Only ``app`` and ``codedinv_tasks.solvers.interface`` are public.
"""

from typing import Any


def __getattr__(name: str) -> Any:
    # The orchestrator imports this package too, and must not become a worker by doing so.
    if name == "app":
        from codedinv_tasks.worker.main import app

        return app
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
