"""Ends a local cluster's processes and removes its folders, once their owner is done or dead.

Runs as a script with only the standard library. The owner writes ``+PID`` and ``-PID`` lines to
its standard input, for the process groups to end and to forget.
"""

import contextlib
import os
import select
import shutil
import signal
import sys
import time


def main(owner: int, folders: list[str]) -> None:
    for name in (signal.SIGINT, signal.SIGHUP, signal.SIGTERM):
        signal.signal(name, signal.SIG_IGN)
    heard = b""
    # A fork of the owner holds the pipe open too, so its closing alone would not do.
    while True:
        orphaned = os.getppid() != owner
        if select.select([0], [], [], 0 if orphaned else 0.2)[0]:
            more = os.read(0, 65536)
            heard += more
            if not more or heard.endswith(b"end\n"):
                break
        elif orphaned:
            break
    groups: set[int] = set()
    for word in heard.removesuffix(b"end\n").split():
        (groups.add if int(word) > 0 else groups.discard)(abs(int(word)))
    for group in groups:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(group, signal.SIGKILL)
    # A process that is dying may still make one more file.
    for _ in range(50):
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)
        if not any(map(os.path.exists, folders)):
            break
        time.sleep(0.02)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
