import traceback

import pytest

from codedinv import InputError
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.data.folder import Folder
from codedinv_tasks.store.data.location import Location, announce


def test_a_folder_and_its_options():
    found = Location.resolve("file:///my%20data/?max=2G&share=group&wait=30")
    assert found.place == Folder("/my data", 2 * 10**9, group=True, wait=30)
    assert found.url == "file:///my%20data"


def test_a_cluster_with_several_seeds():
    found = Location.resolve("rediss+cluster://me:hunter2%40%2C@a:7001,[::1]:7002,c")
    assert [(s.host, s.port) for s in found.place] == [("a", 7001), ("::1", 7002), ("c", 6379)]
    assert {(s.username, s.password) for s in found.place} == {("me", "hunter2@,")}
    assert found.place[0].tls["ssl_cert_reqs"] == "required"
    assert found.url == "rediss+cluster://a:7001,[::1]:7002,c:6379"
    assert "hunter2" not in repr(found)
    assert Location.resolve(found.full_url) == found


@pytest.mark.parametrize("user", ["", "me@"])
def test_each_password_goes_only_to_its_own_url(monkeypatch, user):
    monkeypatch.setenv("CODEDINV_DATA_URL", f"redis+cluster://{user}a:7001")
    monkeypatch.setenv("CODEDINV_DATA_PASSWORD", "hunter2 @/#")
    monkeypatch.setenv("CODEDINV_URL", "redis://b:7001")
    monkeypatch.setenv("CODEDINV_PASSWORD", "the broker's")
    assert Location.resolve().place[0].password == "hunter2 @/#"
    assert Location.resolve("redis+cluster://b:7001").place[0].password is None


@pytest.mark.parametrize(
    ("url", "advice"),
    [
        ("/shared/folder", "file:///FOLDER"),
        ("file://shared/folder", "three slashes"),
        ("file:folder", "three slashes"),
        ("file:///data#1", "Percent-encode"),
        ("file:///data?size=1G", "max=SIZE"),
        ("file:///data?max=lots", "such as 500M"),
        ("file:///data?wait=nan", "wait=SECONDS"),
        ("redis://:hunter2@a:1", "redis+cluster://"),
        ("redis+cluster://", "cannot be read"),
        ("redis+cluster://:hunter2/x@a:1", "Percent-encode"),
        ("redis+cluster://:hunter2#x@a:1", "Percent-encode"),
        ("redis+cluster://:hunter2@a:1/3", "only database 0"),
        ("redis+cluster://me@a:1", "CODEDINV_DATA_PASSWORD"),
        (7, "must be text"),
    ],
)
def test_a_bad_url_gets_advice_and_is_not_repeated(url, advice):
    with pytest.raises(InputError) as caught:
        Location.resolve(url)
    assert advice in str(caught.value)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_a_local_server_names_its_store_only_in_a_private_file(tmp_path, monkeypatch):
    broker = Address(str(tmp_path / "redis.sock"), None)
    assert Location.resolve(None, broker) is None
    monkeypatch.setenv("CODEDINV_DATA_URL", "file:///variable")
    announce(broker.host, None)
    assert Location.resolve(None, broker) is None
    announce(broker.host, Location.resolve("file:///announced"))
    assert Location.resolve(None, broker).url == "file:///announced"
    assert Location.resolve("file:///given", broker).url == "file:///given"
    (tmp_path / "redis.sock.data-url").chmod(0o666)
    assert Location.resolve(None, broker).url == "file:///variable"
