"""The files in compose/. No container is built: their commands run as local processes."""

import configparser
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import redis
import yaml

import codedinv
from codedinv_tasks.store import roster
from operations.programs import CODEDINV, Flower, environment, require
from rig import assert_inverse, banded, free_port, wait_until

COMPOSE = Path(__file__).parents[2] / "compose"
PASSWORD = "hunter2 @:/#%'"
SECRETS = {"CODEDINV_PASSWORD": PASSWORD, "CODEDINV_FLOWER_PASSWORD": "open,sesame"}


def configure(name, **settings):
    """Have compose read a file as it would on a new machine, with the example's variables."""
    files = ["--env-file", COMPOSE / ".env.example", "--file", COMPOSE / name]
    command = [require("docker-compose"), *files, "config"]
    return subprocess.run(command, env=environment(**settings), capture_output=True, text=True)


def read_services(name, **settings):
    result = configure(name, **settings)
    assert result.returncode == 0, result.stderr
    return yaml.safe_load(result.stdout)["services"]


@pytest.fixture(scope="module")
def services():
    return read_services("compose.yaml", **SECRETS)


@pytest.mark.parametrize("missing", SECRETS)
def test_both_passwords_are_required(missing):
    result = configure("compose.yaml", **{**SECRETS, missing: ""})
    assert result.returncode != 0
    assert "set it in compose/.env" in result.stderr


def test_ports_are_on_loopback_and_workers_can_scale(services):
    for name in ("redis", "flower"):
        [port] = services[name]["ports"]
        assert "127.0.0.1" in str(port)
    assert not {"ports", "container_name", "hostname"} & set(services["worker"])
    build = services["worker"]["build"]
    assert Path(build["context"], build["dockerfile"]).samefile(COMPOSE / "Dockerfile")


def test_the_services_make_a_watched_cluster(services, programs, monkeypatch):
    pytest.importorskip("flower")
    port = free_port()
    url = f"redis://127.0.0.1:{port}/0"

    def start(service):
        """Change only the addresses, which in a container are the container's own."""
        local = {"redis://redis:6379/0": url, "0.0.0.0": "127.0.0.1", "5555": "0"}
        program, *arguments = (local.get(word, word) for word in service["command"])
        assert program == "codedinv"
        settings = {name: local.get(text, text) for name, text in service["environment"].items()}
        return programs.start(*CODEDINV, *arguments, **settings)

    def start_redis():
        program, *options = services["redis"]["command"]
        return programs.server(port, *options, program=require(program))

    def healthy(**settings):
        kind, check = services["redis"]["healthcheck"]["test"]
        assert kind == "CMD-SHELL"
        check = check.replace("redis-cli", f"{require('redis-cli')} -p {port}")
        return programs.start("sh", "-c", check, **settings).exit_code() == 0

    server = start_redis()
    assert healthy(**services["redis"]["environment"])
    assert not healthy()
    settings = {"CODEDINV_URL": url, "CODEDINV_HOST": "far", **SECRETS}
    assert read_services("worker.yaml", **settings)["worker"]["command"][-1] == ""  # No cache.
    far = read_services("worker.yaml", CACHE_BIND="127.0.0.1", **settings)
    workers = [start(service["worker"]) for service in (services, services, far)]
    flower = Flower(start(services["flower"]))

    monkeypatch.setenv("CODEDINV_URL", url)
    monkeypatch.setenv("CODEDINV_PASSWORD", PASSWORD)
    login, matrix = "admin:open,sesame", banded(50).toarray()
    flower.await_workers(3, login)
    with codedinv.Client() as client:
        wait_until(lambda: len(client.workers()) == 3)
        assert [worker.host for worker in client.workers()] == ["far", "main", "main"]
        assert all(worker.cache for worker in roster.read(client._store).workers)
        assert_inverse(matrix, client.inv(matrix))
    wait_until(lambda: flower.json("/api/tasks?state=SUCCESS", login))
    for path in ("/", "/tasks", "/broker", "/metrics", "/api/tasks", "/api/queues/length"):
        assert [flower.status(path, who) for who in (None, "admin:x", login)] == [401, 401, 200]

    with redis.Redis("127.0.0.1", port, password=PASSWORD) as admin:
        assert admin.config_get("maxmemory-policy") == {"maxmemory-policy": "noeviction"}
        admin.set("kept", 1)
        for program in (flower.program, *workers):
            program.process.terminate()
        for program in (flower.program, *workers):
            assert program.exit_code() == 0, program.log
            assert "hunter2" not in program.log
        server.process.terminate()
        assert server.exit_code() == 0
        start_redis()
        assert admin.get("kept") == b"1"


def test_the_systemd_unit(tmp_path):
    text = (COMPOSE / "codedinv-worker.service").read_text()
    unit = configparser.ConfigParser(interpolation=None)
    unit.read_string(text)
    assert unit["Service"]["KillMode"] == "mixed"
    program = unit["Service"]["ExecStart"].split()[0]
    installed = shutil.which("codedinv", path=Path(sys.executable).parent) or require("codedinv")
    copy = tmp_path / "codedinv-worker.service"
    copy.write_text(text.replace(program, installed))
    command = [require("systemd-analyze"), "verify", copy]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert copy.name not in result.stderr
