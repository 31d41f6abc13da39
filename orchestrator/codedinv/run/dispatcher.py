"""Sending replicas to workers as Celery tasks.

Celery is imported on first use, since it reads the environment then, and ``codedinv worker`` must
clear that first.
"""

import threading

from codedinv_tasks.store import codec
from codedinv_tasks.store.connection import DRIVER_ERRORS, Store, translate
from codedinv_tasks.store.records import ReplicaSpec


class Dispatcher:
    """One connection to the broker, which threads may share."""

    def __init__(self, store: Store) -> None:
        from codedinv_tasks.broker.celery_app import App

        self._store = store
        self._app = App(store.address)
        self._lock = threading.Lock()
        self._drops = store.drops
        self._producer = self._app.amqp.Producer(self._app.connection_for_write())

    def send(self, order: ReplicaSpec, description: str) -> None:
        """Put a replica on its worker's own queue. Flower shows `description` as its arguments."""
        from kombu.exceptions import KombuError

        from codedinv_tasks.broker.celery_app import REPLICA_TASK, worker_queue

        with self._lock:
            if self._drops != self._store.drops:  # Our own socket leads to the same server.
                self._reset()
            try:
                self._app.send_task(
                    REPLICA_TASK,
                    args=(codec.encode(order),),
                    task_id=order.task_id,
                    queue=worker_queue(order.worker, self._store.timings.keep),
                    producer=self._producer,
                    argsrepr=description,
                    ignore_result=True,
                )
            except (KombuError, *DRIVER_ERRORS) as error:
                self._reset()
                raise translate(error.__cause__ or error, self._store.address) from error

    def close(self) -> None:
        with self._lock:
            self._reset()

    def _reset(self) -> None:
        self._drops = self._store.drops
        self._producer.connection.collect()
        self._producer = self._app.amqp.Producer(self._app.connection_for_write())
