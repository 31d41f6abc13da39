"""Reading Redis URLs."""

import traceback

import pytest

from codedinv import InputError
from codedinv_tasks.broker.transport import BrokerRoute
from codedinv_tasks.store.address import Address, SentinelGroup

VERIFIED = {"ssl_cert_reqs": "required", "ssl_check_hostname": True}
UNVERIFIED = {"ssl_cert_reqs": "none", "ssl_check_hostname": False}


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("redis://host", Address("host", 6379)),
        (" redis://host:7000/2/\n", Address("host", 7000, 2)),
        ("redis://host?db=5", Address("host", 6379, 5)),
        ("redis://[::1]:7000", Address("::1", 7000)),
        ("redis://:p%40%3A%2F@host", Address("host", 6379, password="p@:/")),
        ("redis://me:a@b@host", Address("host", 6379, 0, "me", "a@b")),
        ("rediss://host", Address("host", 6379, tls=VERIFIED)),
        ("rediss://host?ssl_cert_reqs=CERT_NONE", Address("host", 6379, tls=UNVERIFIED)),
        ("unix:///run/a%20b.sock", Address("/run/a b.sock", None)),
        ("unix://me:pw@/run/r.sock?db=3", Address("/run/r.sock", None, 3, "me", "pw")),
        ("unix:///run/r.sock?password=pw", Address("/run/r.sock", None, password="pw")),
        ("redis+socket:///run/r.sock?virtual_host=1", Address("/run/r.sock", None, 1)),
    ],
)
def test_forms(url, expected):
    assert Address.resolve(url) == expected


def test_sentinel_forms(monkeypatch):
    address = Address.resolve("redis+sentinel://me:pw@one,[::1]:7000/my%20main/2")
    sentinels = SentinelGroup((("one", 26379), ("::1", 7000)), "my main")
    assert address == Address("one", 26379, 2, "me", "pw", sentinels=sentinels)

    address = Address.resolve("rediss+sentinel://one/7?sentinel_username=u&sentinel_password=p")
    assert (address.db, address.tls) == (0, VERIFIED)
    assert address.sentinels == SentinelGroup((("one", 26379),), "7", "u", "p")

    monkeypatch.setenv("CODEDINV_URL", "redis+sentinel://ours/main")
    monkeypatch.setenv("CODEDINV_SENTINEL_PASSWORD", "hunter2")
    assert Address.resolve().sentinels.password == "hunter2"
    assert "hunter2" not in repr(Address.resolve())
    assert Address.resolve("redis+sentinel://theirs/main").sentinels.password is None


@pytest.mark.parametrize(
    "url",
    [
        "redis://[::1]:7000/2",
        "rediss://host:1/0",
        "unix:///r?db=3",
        "rediss+sentinel://one:1,[::1]:2/my%20main/3",
    ],
)
def test_an_address_prints_as_its_url_without_the_login(url):
    address = Address.resolve(url.replace("://", "://me:hunter2@"))
    assert str(address) == url
    connection = BrokerRoute(address).connect()
    assert "hunter2" not in repr(address) + repr(connection) + repr(connection.info())


@pytest.mark.parametrize(
    "url",
    [
        "hunter2",
        "amqp://:hunter2@host",
        "redis://:hunter2@",
        "redis://:hunter2@host:port",
        "redis://:hunter2@host:0",
        "redis://:hunter2@host:70000",
        "redis://:hunter2@host/one",
        "redis://:hunter2@host/-1",
        "redis://:hunter2@host/1?db=2",
        "redis://:hunter2/x@host",
        "redis://:hunter2#x@host",
        "redis://:hunter2?x@host",
        "redis://:[hunter2]@host",
        "redis://hunter2@host",
        "redis://host?hunter2=1",
        "redis://:hunter2@host?ssl_cert_reqs=none",
        "rediss://:hunter2@host?ssl_cert_reqs=optional",
        "rediss://:hunter2@host?ssl_ca_certs=/absent.pem",
        "unix://:hunter2@relative/r.sock",
        "unix://:/hunter2@/r.sock",
        "redis://:hunter2@one:1,two:2",
        "redis://host?sentinel_password=hunter2",
        "sentinel://:hunter2@host/main",
        "redis+sentinel://:hunter2@host",
        "redis+sentinel://:hunter2@host,/main",
        "redis+sentinel://:hunter2@host:0/main",
        "redis+sentinel://:hunter2@host/main/one",
        "redis+sentinel://:1/hunter2@host/main",
        "redis+sentinel://me:1/hunter2@host",
        "redis+sentinel://host/main?sentinel_username=hunter2",
    ],
)
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError, match="Redis URL") as caught:
        Address.resolve(url)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_the_password_variable_is_for_the_url_variable_alone(monkeypatch):
    monkeypatch.setenv("CODEDINV_URL", "redis://me@ours")
    monkeypatch.setenv("CODEDINV_PASSWORD", "p@:/%40")
    assert Address.resolve() == Address("ours", 6379, 0, "me", "p@:/%40")
    assert Address.resolve("redis://me@ours").password == "p@:/%40"
    assert Address.resolve("redis://theirs").password is None
    monkeypatch.setenv("CODEDINV_URL", "redis://:own@ours")
    assert Address.resolve().password == "own"
