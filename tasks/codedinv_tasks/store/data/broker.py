"""Bulk data as keys of the broker's own Redis."""

import weakref
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store.data import redis_values
from codedinv_tasks.store.data.interface import DataStore, Memory


class Broker(Protocol):
    def client(self) -> AbstractContextManager[Any]: ...


class BrokerData(DataStore):
    def __init__(self, broker: Broker, keep: float) -> None:
        super().__init__(keep)
        self._broker: Broker = weakref.proxy(broker)  # It holds this store.

    def __str__(self) -> str:
        return "Redis"

    def put(self, name: str, piece: memoryview) -> None:
        with self._broker.client() as client:
            redis_values.send(client, {name: piece}, self.lifetime)

    def read_into(
        self, name: str, target: Array, checksum: bytes, offset: int | None = None
    ) -> bool:
        with self._broker.client() as client:
            return redis_values.read(client, client, name, target, checksum, offset)

    def delete(self, names: Iterable[str]) -> None:
        if names := list(names):
            with self._broker.client() as client:
                client.delete(*names)

    def renew(self, names: Sequence[str]) -> list[str]:
        with self._broker.client() as client:
            return redis_values.renew(client, list(names), self.lifetime)

    def memory(self) -> Memory | None:
        with self._broker.client() as client:
            return redis_values.memory(client)
