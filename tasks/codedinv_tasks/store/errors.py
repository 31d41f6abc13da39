"""What can go wrong with a store, and the translation of Redis's errors into ours."""

import re

from redis import exceptions

from codedinv_tasks._errors import ClusterError
from codedinv_tasks.store import keys
from codedinv_tasks.store.address import Address


class StoreUnavailable(ClusterError):
    """Redis or the data store does not answer, for now."""


class StoreFull(StoreUnavailable):
    """Redis or the data store takes no more data, for now."""


def translate(error: BaseException, address: Address, where: str = "") -> ClusterError:
    """Turn an error of redis-py or kombu into one that a user can act on."""
    where = where or f"Redis at {address}"
    text = str(error).rpartition("caused error: ")[2]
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
    if isinstance(error, exceptions.OutOfMemoryError) or "maxmemory" in text:
        return StoreFull(f"{where} is full. Raise its maxmemory, or let other jobs finish.")
    if "Error compiling script" in text:
        return ClusterError(f"{where} is too old. Use Redis 7 or later, or Valkey.")
    passing = (exceptions.ConnectionError, exceptions.TimeoutError, exceptions.ReadOnlyError)
    if isinstance(error, (*passing, exceptions.InvalidResponse, OSError)):
        return StoreUnavailable(
            f"Cannot reach {where} ({text.rstrip('.')}). Check the URL, and that the server is up."
        )
    return ClusterError(f"{where} answered with an error: {text}")
