"""What can go wrong with a store, and the translation of Redis's errors into ours."""

import re

from redis import exceptions

from codedinv_tasks._errors import ClusterError
from codedinv_tasks.store import error_replies, keys
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.sentinel import NoSentinel, SentinelRefused


class StoreUnavailable(ClusterError):
    """Redis or the data store does not answer, for now."""


class StoreFull(StoreUnavailable):
    """Redis or the data store takes no more data, for now."""


class StoreRecovering(StoreUnavailable):
    """Redis or its Sentinel answers, and so is likely to serve again by itself."""


def needs_new_sockets(error: BaseException) -> bool:
    """Say whether the other sockets to the same server are likely to be of no use either."""
    lost = isinstance(error, exceptions.ConnectionError | exceptions.TimeoutError)
    return lost or error_replies.code(error) in error_replies.DEMOTED


def translate(error: BaseException, address: Address, where: str = "") -> ClusterError:
    """Turn an error of redis-py or kombu into one that a user can act on."""
    where = where or f"Redis at {address}"
    if (
        isinstance(error.__cause__, exceptions.RedisError)
        and type(error) is exceptions.ConnectionError
    ):
        error = error.__cause__  # kombu is told that passing trouble is a lost connection.
    if isinstance(error, SentinelRefused):
        return ClusterError(str(error))
    text, code = error_replies.text(error).rstrip("."), error_replies.code(error)
    if isinstance(error, exceptions.AuthenticationError):
        advice = (
            "Check the user name and the password."
            if address.password
            else "No password was sent. Put one in the URL, or set both CODEDINV_URL and "
            "CODEDINV_PASSWORD, which is sent to no other URL."
        )
        return ClusterError(f"{where} refused the login. {advice}")
    denied = "ACL" in text or "The user executing the script" in text  # The latter is Redis 7.0.
    if isinstance(error, exceptions.NoPermissionError) or denied:
        return ClusterError(
            f"{where} denied a command ({text}). Give its user ~{keys.PREFIX}* &{keys.PREFIX}* "
            "+@all -@dangerous +info."
        )
    if "CERTIFICATE_VERIFY_FAILED" in text:
        advice = (
            "Use a host name that the certificate has."
            if "mismatch" in text
            else "For a private authority, name its certificate with ?ssl_ca_certs=FILE in the URL."
        )
        return ClusterError(f"The certificate of {where} cannot be verified ({text}). {advice}")
    if re.search(r"_ALERT_\w*(CERTIFICATE|UNKNOWN_CA)", text):
        return ClusterError(
            f"{where} wants a client certificate that it trusts ({text}). Name one with "
            "ssl_certfile and ssl_keyfile in the URL."
        )
    if code == "OOM" or "maxmemory" in text:
        return StoreFull(f"{where} is full. Raise its maxmemory, or let other jobs finish.")
    if "Error compiling script" in text:
        return ClusterError(f"{where} is too old. Use Redis 7 or later, or Valkey.")
    if re.search(r"unknown command\W+eval\b", text, re.IGNORECASE):
        return ClusterError(
            f"{where} runs no scripts. If it is a Sentinel, write redis+sentinel://HOST:PORT/NAME."
        )
    if code in error_replies.PASSING:
        return StoreRecovering(f"{where} refuses for now ({text}). {error_replies.PASSING[code]}")
    if "max number of clients" in text:
        return StoreRecovering(f"{where} refuses for now ({text}). Raise its maxclients.")
    lost = (exceptions.ConnectionError, exceptions.TimeoutError, exceptions.InvalidResponse)
    if isinstance(error, (*lost, OSError)):
        if address.sentinels and not isinstance(error, NoSentinel):
            return StoreRecovering(
                f"Cannot reach the primary of {where} ({text}). If Sentinel does not replace it, "
                "look in Sentinel's log."
            )
        return StoreUnavailable(
            f"Cannot reach {where} ({text}). Check the URL, and that the server is up."
        )
    advice = error_replies.FINAL.get(code, "")
    return ClusterError(f"{where} answered with an error: {text}. {advice}".rstrip())
