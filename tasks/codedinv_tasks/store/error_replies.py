"""Redis's and Valkey's error replies, each classed as passing or final.

A reply begins with its code. One whose code is in neither table is final.
"""

import re

_FAILOVER = "If no failover is under way, point the URL at the primary."

PASSING = {
    "BUSY": "Someone's script or module command is still running: see SCRIPT KILL.",
    "CLUSTERDOWN": "See CLUSTER INFO.",
    "INPROG": "A failover is under way.",
    "IOERR": "It cannot reach another server.",
    "LOADING": "It is reading its data.",
    "MASTERDOWN": _FAILOVER,
    "MISCONF": "Give it room on its disk, or turn persistence off.",
    "NOGOODPRIMARY": "A failover cannot go on yet.",
    "NOGOODSLAVE": "A failover cannot go on yet.",
    "NOMASTERLINK": _FAILOVER,
    "NOQUORUM": "Bring more Sentinels back.",
    "NOREPLICAS": "Bring its replicas back, or lower min-replicas-to-write.",
    "NOSCRIPT": "Its script cache was emptied.",
    "OOM": "Raise its maxmemory, or let other jobs finish.",
    "READONLY": _FAILOVER,
    "REDIRECT": _FAILOVER,
    "TRYAGAIN": "Keys are moving between its nodes.",
    "UNBLOCKED": "A waiting read was broken off, as it is in a failover.",
}
"""Trouble that ends without any change on our side, with what to tell a user if it does not."""

_CLUSTER = "It is a node of a Redis Cluster, which can be the data store but not the broker."
_FOREIGN = "Something else may be writing to keys that begin with codedinv:."
_LOGIN = "Check the user name, the password and the access rules."

FINAL = {
    "ASK": _CLUSTER,
    "BUSYGROUP": _FOREIGN,
    "BUSYKEY": _FOREIGN,
    "CROSSSLOT": _CLUSTER,
    "DENIED": "Give it a password, so that it accepts other machines.",
    "ERR": "",
    "EXECABORT": "",
    "INVALIDOBJ": _FOREIGN,
    "MOVED": _CLUSTER,
    "NOAUTH": _LOGIN,
    "NOGROUP": _FOREIGN,
    "NOPERM": _LOGIN,
    "NOPROTO": "Use Redis 7 or later, or Valkey.",
    "NOTBUSY": "",
    "UNKILLABLE": "",
    "WRONGPASS": _LOGIN,
    "WRONGTYPE": _FOREIGN,
}

DEMOTED = frozenset({"MASTERDOWN", "NOMASTERLINK", "READONLY", "REDIRECT", "UNBLOCKED"})
"""These come from a server that is no longer the primary, so waiting on its sockets is in vain."""

_WRAPPER = re.compile(r"^EXECABORT Transaction discarded because of: -?")


def text(error: BaseException) -> str:
    """Return a reply as it was sent, or the one that it wraps. redis-py takes some codes off."""
    words = str(error).rpartition("caused error: ")[2]
    status = getattr(error, "status_code", None)
    if status and not words.startswith(f"{status} "):
        words = f"{status} {words}"
    return _WRAPPER.sub("", words)


def code(error: BaseException) -> str:
    return text(error).partition(" ")[0]
