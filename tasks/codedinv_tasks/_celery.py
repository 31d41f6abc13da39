"""The Celery app that workers, orchestrators and Flower have in common."""

from typing import Any

from celery import Celery
from kombu import Connection, Queue
from redis.credentials import UsernamePasswordCredentialProvider

from codedinv_tasks.store import keys
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import CONNECT_SECONDS, KEEPALIVE

REPLICA_TASK = "codedinv.replica"

_TRANSPORT = {
    # Queues, events and remote control all sit under the prefix, apart from any other Celery app.
    "global_keyprefix": keys.BROKER,
    # Tasks are acknowledged early, and the orchestrator sends again what is lost.
    "ack_emulation": False,
    "priority_steps": [0],
    "socket_timeout": 10.0,
    "socket_connect_timeout": CONNECT_SECONDS,
    "socket_keepalive": True,
    "health_check_interval": 5,
}

_SETTINGS = {
    "accept_content": ["msgpack", "json"],
    "task_serializer": "msgpack",
    "task_ignore_result": True,
    "task_send_sent_event": True,
    "task_publish_retry": False,
    "worker_send_task_events": True,
    "control_exchange": "codedinv",
    "broker_transport_options": _TRANSPORT,
    "broker_connection_retry_on_startup": True,
    "broker_connection_max_retries": None,
    "broker_channel_error_retry": True,
    "worker_concurrency": 1,
    # The queue is the worker's own, so prefetching takes nothing from anyone. It lets a heartbeat
    # list every task that has arrived.
    "worker_prefetch_multiplier": 0,
    "worker_lost_wait": 0.5,
    "worker_proc_alive_timeout": 60.0,
}


class _Broker(Connection):  # type: ignore[misc]
    def info(self) -> dict[str, Any]:
        """Describe the connection for ``inspect stats``, which Flower shows."""
        details: dict[str, Any] = super().info()
        del details["credential_provider"]
        details["transport_options"] = _TRANSPORT
        return details

    def ensure_connection(self, *args: Any, **options: Any) -> Any:
        """Try again every second. Celery would back off to half a minute."""
        steady = {"interval_start": 0.25, "interval_step": 0.25, "interval_max": 1.0}
        return super().ensure_connection(*args, **{**steady, **options})


class App(Celery):  # type: ignore[misc]
    """A Celery app whose password is in no setting, and which other apps' variables cannot move."""

    def __init__(self, address: Address | None = None) -> None:
        # With no address, this is a spawned pool process rebuilding its parent's app.
        self._address = address or Address.resolve()
        super().__init__("codedinv", set_as_current=False, fixups=[])
        self.conf.update(_SETTINGS, broker_url=_broker_url(self._address))

    def connection_for_write(self, url: str | None = None, **_: Any) -> Connection:
        address = self._address
        login: dict[str, Any] = {"userid": address.username, "password": address.password}
        if address.port is None and address.password:
            # For a socket, kombu would take a password only as part of the URL, which it shows.
            provider = UsernamePasswordCredentialProvider(address.username, address.password)
            login = {"credential_provider": provider}
        return _Broker(
            _broker_url(address),
            ssl=address.tls or False,
            transport_options={**_TRANSPORT, "socket_keepalive_options": KEEPALIVE},
            connect_timeout=CONNECT_SECONDS,
            **login,
        )

    connection_for_read = connection_for_write

    def _get_backend(self) -> Any:
        """Have no result backend, whatever ``CELERY_RESULT_BACKEND`` says."""
        from celery.backends.base import DisabledBackend

        return DisabledBackend(self)


def worker_queue(worker_id: str, lifetime: float) -> Queue:
    """Return a worker's own queue. Its ID, unlike its name, is never shared or used again."""
    return Queue(keys.queue(worker_id), routing_key=keys.queue(worker_id), expires=lifetime)


def _broker_url(address: Address) -> str:
    if address.port is None:
        return f"redis+socket://{address.host}?virtual_host={address.db}"
    return str(address).replace("rediss:", "redis:", 1)
