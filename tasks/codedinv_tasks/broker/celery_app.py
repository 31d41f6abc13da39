"""The Celery app that workers, orchestrators and Flower have in common."""

from functools import cached_property
from typing import Any

from celery import Celery
from celery.backends.base import DisabledBackend
from kombu import Connection, Queue

from codedinv_tasks.broker import transport
from codedinv_tasks.store import keys
from codedinv_tasks.store.address import Address

REPLICA_TASK = "codedinv.replica"

_SETTINGS = {
    "accept_content": ["msgpack", "json"],
    "task_serializer": "msgpack",
    "task_ignore_result": True,
    "task_send_sent_event": True,
    "task_publish_retry": False,
    "worker_send_task_events": True,
    "control_exchange": "codedinv",
    "broker_transport_options": transport.TRANSPORT_OPTIONS,
    "broker_connection_retry_on_startup": True,
    "broker_connection_max_retries": None,
    "broker_channel_error_retry": True,
    "worker_concurrency": 1,
    # The queue is the worker's own, so prefetching takes nothing from anyone. It lets a heartbeat
    # list every task that has arrived.
    "worker_prefetch_multiplier": 0,
    "worker_lost_wait": 0.5,
}


class App(Celery):  # type: ignore[misc]
    """A Celery app whose password is in no setting, and which other apps' variables cannot move."""

    def __init__(self, address: Address) -> None:
        self._route = transport.BrokerRoute(address)
        # Naming a loader and a source keeps CELERY_LOADER and CELERY_CONFIG_MODULE out.
        settings = {**_SETTINGS, "broker_url": transport.broker_url(address)}
        super().__init__(
            "codedinv", loader="app", config_source=settings, set_as_current=False, fixups=[]
        )

    def connection_for_write(self, url: str | None = None, **_: Any) -> Connection:
        return self._route.connect()

    connection_for_read = connection_for_write

    @cached_property
    def backend(self) -> DisabledBackend:
        """Have no result backend, whatever ``CELERY_RESULT_BACKEND`` says."""
        return DisabledBackend(self)


def worker_queue(worker_id: str, lifetime: float) -> Queue:
    """Return a worker's own queue. Its ID, unlike its name, is never shared or used again."""
    return Queue(keys.queue(worker_id), routing_key=keys.queue(worker_id), expires=lifetime)
