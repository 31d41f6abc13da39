"""Which of Redis's error replies a job waits out."""

import re
import shutil
from pathlib import Path

import pytest
from redis._parsers import BaseParser
from redis.exceptions import ConnectionError

from codedinv import ClusterError
from codedinv.local.supervisor import server_program
from codedinv_tasks.store import error_replies
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.errors import StoreFull, StoreRecovering, translate

REPLIES = {
    "BUSY Redis is busy running a script. You can only call SCRIPT KILL.": StoreRecovering,
    "CLUSTERDOWN The cluster is down": StoreRecovering,
    "ERR max number of clients reached": StoreRecovering,
    "EXECABORT Transaction discarded because of: NOREPLICAS Not enough replicas": StoreRecovering,
    "EXECABORT Transaction discarded because of: READONLY You can't write": StoreRecovering,
    "LOADING Redis is loading the dataset in memory": StoreRecovering,
    "MASTERDOWN Link with MASTER is down": StoreRecovering,
    "MISCONF Errors writing to the AOF file: No space left on device": StoreRecovering,
    "NOREPLICAS Not enough good replicas to write.": StoreRecovering,
    "READONLY You can't write against a read only replica.": StoreRecovering,
    "TRYAGAIN Multiple keys request during rehashing of slot": StoreRecovering,
    "UNBLOCKED client unblocked via CLIENT UNBLOCK": StoreRecovering,
    "OOM command not allowed when used memory > 'maxmemory'.": StoreFull,
    "EXECABORT Transaction discarded because of: OOM command not allowed": StoreFull,
    "BUSYKEY Target key name already exists.": ClusterError,
    "CROSSSLOT Keys in request don't hash to the same slot": ClusterError,
    "DENIED Redis is running in protected mode": ClusterError,
    "ERR DB index is out of range": ClusterError,
    "EXECABORT Transaction discarded because of previous errors.": ClusterError,
    "MOVED 3999 127.0.0.1:6381": ClusterError,
    "NOAUTH Authentication required.": ClusterError,
    "NOPERM this user has no permissions to run the 'eval' command": ClusterError,
    "UNHEARDOF A reply of a later release": ClusterError,
    "WRONGPASS invalid username-password pair or user is disabled.": ClusterError,
    "WRONGTYPE Operation against a key holding the wrong kind of value": ClusterError,
}


@pytest.mark.parametrize(("reply", "kind"), REPLIES.items())
def test_a_reply_is_classed_however_it_arrives(reply, kind):
    address = Address("here", 6379)
    error = BaseParser.parse_error(reply)
    assert type(translate(error, address)) is kind

    error.args = (f"Command # 2 (SET BUSY 1) of pipeline caused error: {error}",)
    assert type(translate(error, address)) is kind

    wrapped = ConnectionError("as kombu sees it")
    wrapped.__cause__ = error
    assert type(translate(wrapped, address)) is kind


@pytest.mark.parametrize("program", [server_program(), shutil.which("redis-server")])
def test_every_reply_in_a_real_server_is_classed_once(program):
    if program is None:
        pytest.skip("redis-server is not installed")
    found = re.findall(rb"\0-([A-Z]{3,}) [ -~]{2,}", Path(program).read_bytes())
    codes = {code.decode() for code in found}
    assert {"BUSY", "MISCONF", "WRONGTYPE"} <= codes
    assert codes <= error_replies.PASSING.keys() ^ error_replies.FINAL.keys()
