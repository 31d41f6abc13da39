"""The embedded Redis-compatible server, with the settings that codedinv needs."""

import os
import signal
import time
from collections.abc import Mapping
from pathlib import Path

from codedinv.local.supervisor import Supervisor, inherited_environment, server_program
from codedinv_tasks._errors import ClusterError
from codedinv_tasks._timings import Timings
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import Store, StoreUnavailable

SNAPSHOT = "codedinv.rdb"


class Server:
    """A server that answers on a Unix socket in its supervisor's private folder.

    Parameters
    ----------
    settings
        Further lines of its configuration, each a name and its arguments.
    snapshots
        A folder to keep its state in, and the seconds between two snapshots. It starts from the
        last one there.
    password
        It goes by way of a private file, so that no list of processes shows it.
    """

    def __init__(
        self,
        supervisor: Supervisor,
        settings: Mapping[str, tuple[object, ...]] | None = None,
        *,
        snapshots: tuple[Path, int] | None = None,
        password: str | None = None,
    ) -> None:
        self._supervisor = supervisor
        self.socket = supervisor.folder / "redis.sock"
        self._address = Address(str(self.socket), None, password=password)
        lines: dict[str, tuple[object, ...]] = {
            "port": (0,),
            "unixsocket": (self.socket,),
            "unixsocketperm": (700,),
            "maxmemory-policy": ("noeviction",),
            "loglevel": ("warning",),
            "dbfilename": (SNAPSHOT,),
            "save": ("",),
            # Doubles do not compress, and trying takes most of a snapshot's time.
            "rdbcompression": ("no",),
        }
        if snapshots:
            # An append-only file would write every panel to disk on its way through.
            lines["dir"], lines["save"] = (snapshots[0].absolute(),), (snapshots[1], 1)
            lines["stop-writes-on-bgsave-error"] = ("no",)
        if password:
            lines["requirepass"] = (password,)
        self._configuration = supervisor.folder / "redis.conf"
        self._configuration.write_text(
            "".join(
                f"{name} {' '.join(map(_quoted, arguments))}\n"
                for name, arguments in {**lines, **(settings or {})}.items()
            )
        )
        command = [server_program(), str(self._configuration)]
        # Some servers exit if the user's locale is not installed, and ours has no use for one.
        environment = {**inherited_environment(), "LC_ALL": "C"}
        self.process = supervisor.start("redis", command, environment)

    def log(self) -> str:
        return self._supervisor.log("redis")

    def wait_until_ready(self) -> None:
        """Return once it listens everywhere and has loaded its snapshot, however long that is."""
        store = Store(self._address, Timings())
        try:
            while self.process.poll() is None:
                try:
                    return store.ping()
                except StoreUnavailable:
                    time.sleep(0.005)
        finally:
            store.close()
            self._configuration.unlink(missing_ok=True)
        raise ClusterError(f"The Redis server did not start:\n{self.log()[-2000:]}")

    def stop(self) -> bool:
        """End it in order, after a last snapshot if it takes any. Return whether that went well."""
        heard = len(self.log())
        self.process.send_signal(signal.SIGTERM)
        while self.process.poll() is None:
            # It would rather run on than lose its data.
            if "Errors trying to shut down" in self.log()[heard:]:
                self._supervisor.end(self.process)
            time.sleep(0.005)
        return self.process.returncode == 0


def _quoted(argument: object) -> str:
    """Escape every byte that could mean something in a configuration file."""
    raw = os.fsencode(str(argument))
    plain = (chr(b) if 32 <= b < 127 and b not in b'"\\' else f"\\x{b:02x}" for b in raw)
    return f'"{"".join(plain)}"'
