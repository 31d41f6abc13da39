"""What the jobs of one `Factorisation` share, in this process or on a cluster."""

import threading
import weakref
from collections.abc import Hashable
from typing import TYPE_CHECKING

from codedinv.run.distributed_planning import Distribution
from codedinv_tasks.store import pins
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.matrices import Upload

if TYPE_CHECKING:
    from codedinv_tasks.solvers.engine import Prepared

_RELEASE_SECONDS = 5.0


class KeptFactors:
    def __init__(self) -> None:
        self.prepared: dict[Hashable, Prepared] = {}
        """In this process: the factors of A, and those of Aᵀ if a job has needed them."""
        self.lock = threading.Lock()
        """Held by the job that is using `prepared`."""
        self.stored: tuple[Upload, Distribution | None] | None = None
        """On a cluster: how the first job stored A. Others do the same, to find its factors."""
        self._released = threading.Event()
        self._pin: threading.Thread | None = None
        weakref.finalize(self, self._released.set)

    def pin(self, store: Store, upload: Upload, distribution: Distribution | None) -> None:
        """Keep A and its factors in the store, until this is released or collected."""
        self.stored = upload, distribution
        arguments = store, upload.header, self._released
        self._pin = threading.Thread(None, pins.pin, "codedinv-pin", arguments, daemon=True)
        self._pin.start()

    def release(self) -> None:
        self.prepared, self.stored = {}, None
        self._released.set()
        if self._pin:
            self._pin.join(_RELEASE_SECONDS)
