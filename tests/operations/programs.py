"""Our commands and Redis servers as an operator runs them: real processes, on loopback."""

import base64
import contextlib
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import urllib.error
import urllib.request
from dataclasses import dataclass

import pytest
import redis
from click.testing import CliRunner

from codedinv.cli import main
from codedinv.local.supervisor import Supervisor, server_program
from rig import PLUGIN, wait_until

CODEDINV = (sys.executable, "-m", "codedinv")
CELERY = (sys.executable, "-m", "celery", "-A", "codedinv_tasks")


def require(program):
    return shutil.which(program) or pytest.skip(f"{program} is not installed")


def invoke(*arguments):
    """Run a command of ours in this process."""
    return CliRunner().invoke(main, arguments)


def environment(**settings):
    ours = ("CODEDINV_", "CELERY_", "FLOWER_", "REDIS", "COMPOSE_")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    path = os.pathsep.join(filter(None, (os.environ.get("PYTHONPATH"), PLUGIN)))
    return {**inherited, "PYTHONPATH": path, "PYTHONUNBUFFERED": "1", **settings}


@dataclass(frozen=True)
class Program:
    supervisor: Supervisor
    name: str
    process: subprocess.Popen

    @property
    def log(self):
        return self.supervisor.log(self.name)

    def says(self, pattern):
        """Wait until the log matches, and return the match."""

        def match():
            ended = self.process.poll() is not None
            found = re.search(pattern, self.log)
            assert found or not ended, self.log
            return found

        return wait_until(match)

    def exit_code(self):
        wait_until(lambda: self.process.poll() is not None)
        return self.process.returncode

    def kill(self):
        self.supervisor.end(self.process)


class Programs(contextlib.AbstractContextManager):
    """Starts programs in a supervisor's folder, and ends them on exit."""

    _numbers = itertools.count()

    def __init__(self, supervisor):
        self.folder = supervisor.folder
        self._supervisor = supervisor
        self._started = []

    def __exit__(self, *_):
        for program in self._started:
            program.kill()

    def start(self, *command, **settings):
        name = f"program-{next(self._numbers)}"
        process = self._supervisor.start(name, list(map(str, command)), environment(**settings))
        self._started.append(Program(self._supervisor, name, process))
        return self._started[-1]

    def server(self, port, *options, program=None):
        listen = ("--bind", "127.0.0.1", "--port", port, "--save", "")
        server = self.start(program or server_program(), *listen, *options)
        server.says("Ready to accept")
        return server

    def worker(self, url, *options, **settings):
        return self.start(*CODEDINV, "worker", *options, CODEDINV_URL=url, **settings)

    def flower(self, url, **settings):
        pytest.importorskip("flower")
        return Flower(self.start(*CODEDINV, "flower", "--url", url, "--port", 0, **settings))


class Flower:
    def __init__(self, program):
        self.program = program
        self.url = program.says(r"Flower is at (http://127\.0\.0\.1:\d+)/")[1]

    def request(self, path, login=None, method="GET"):
        """Return the response, whatever its status."""
        token = base64.b64encode(login.encode()).decode() if login else None
        headers = {"Authorization": f"Basic {token}"} if token else {}
        request = urllib.request.Request(self.url + path, headers=headers, method=method)
        try:
            return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
        except urllib.error.HTTPError as refusal:
            return refusal

    def status(self, path, login=None, method="GET"):
        with self.request(path, login, method) as response:
            return response.status

    def text(self, path, login=None):
        with self.request(path, login) as response:
            assert response.status == 200, self.program.log
            return response.read().decode()

    def json(self, path, login=None):
        return json.loads(self.text(path, login))

    def rendered(self, path, profile):
        """Return a page as Chromium has it once its scripts have run."""
        flags = [
            *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
            *("--disable-background-networking", "--disable-component-update"),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
            *(f"--user-data-dir={profile}", "--window-size=1400,700", "--virtual-time-budget=3000"),
        ]
        command = [require("chromium"), *flags, "--dump-dom", self.url + path]
        return subprocess.check_output(command, stderr=subprocess.DEVNULL, text=True, timeout=120)

    def await_workers(self, count, login=None):
        """Wait until Flower hears that many workers, and so will miss no event from now on."""
        wait_until(lambda: sum(self.json("/api/workers?status=1", login).values()) >= count)


def keys_without_lifetime(client: redis.Redis):
    return [key for key in client.keys("codedinv:*") if client.pttl(key) == -1]
