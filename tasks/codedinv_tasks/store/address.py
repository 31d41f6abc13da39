"""Where Redis is. An address never shows its password."""

import os
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from codedinv_tasks._errors import InputError

_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_FORMS = "Use redis://[USER:PASSWORD@]HOST[:PORT][/DB], rediss://... or unix:///PATH."


@dataclass(frozen=True)
class Address:
    """A parsed Redis URL. `port` is None for a Unix socket, whose path is in `host`."""

    host: str
    port: int | None
    db: int = 0
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: dict[str, Any] | None = None
    """Arguments for redis-py's TLS connection."""

    def __str__(self) -> str:
        if self.port is None:
            return f"unix://{self.host}" + (f"?db={self.db}" if self.db else "")
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'rediss' if self.tls else 'redis'}://{host}:{self.port}/{self.db}"

    @classmethod
    def resolve(cls, url: str | None = None) -> "Address":
        """Parse `url`, or else ``CODEDINV_URL``. No message repeats any part of it."""
        url = url or os.environ.get("CODEDINV_URL")
        if not url:
            raise InputError(f"No Redis URL was given, and CODEDINV_URL is not set. {_FORMS}")
        try:
            return _parse(url.strip())
        except InputError:
            raise
        except (ValueError, AttributeError):
            # The parser's own message can quote a piece of the password.
            raise InputError(
                f"The Redis URL cannot be read. {_FORMS} Percent-encode special characters in a "
                "password, or set CODEDINV_URL without it and CODEDINV_PASSWORD to it."
            ) from None


def _parse(url: str) -> Address:
    parts = urlsplit(url)
    query = dict(parse_qsl(parts.query, strict_parsing=True))
    username = unquote(parts.username or "") or query.pop("username", "") or None
    password: str | None = unquote(parts.password or "") or query.pop("password", "") or None
    if not password and url == os.environ.get("CODEDINV_URL", "").strip():
        # That password is for that server, and is sent to no other.
        password = os.environ.get("CODEDINV_PASSWORD") or None
    db = query.pop("db", "") or query.pop("virtual_host", "")
    # A / or a # in a password ends the login early, and the rest would pass for something else.
    if parts.fragment or parts.port == 0:
        raise ValueError
    if parts.scheme in ("unix", "redis+socket") and parts.path:
        if parts.netloc.rpartition("@")[2]:
            raise ValueError
        address = Address(unquote(parts.path), None, _database(db), username, password)
    elif parts.scheme in ("redis", "rediss") and parts.hostname:
        tls = _tls(query) if parts.scheme == "rediss" else None
        number = _database(db, parts.path.strip("/"))
        address = Address(parts.hostname, parts.port or 6379, number, username, password, tls)
    else:
        raise ValueError
    if username and not password:
        raise InputError(
            "The Redis URL has a user and no password. Write USER:PASSWORD@, or :PASSWORD@ for "
            "the default user, or set CODEDINV_PASSWORD beside CODEDINV_URL."
        )
    if query:
        raise InputError(
            "The Redis URL has an unknown option. It may have db, and with rediss:// also "
            f"{', '.join(_TLS_FILES)} and ssl_cert_reqs."
        )
    return address


def _database(*spellings: str) -> int:
    numbers = {int(text) for text in spellings if text} or {0}
    if len(numbers) > 1 or min(numbers) < 0:
        raise ValueError
    return numbers.pop()


def _tls(query: dict[str, str]) -> dict[str, Any]:
    verify = query.pop("ssl_cert_reqs", "required").lower().removeprefix("cert_")
    if verify not in ("required", "none"):
        raise InputError("ssl_cert_reqs in the Redis URL must be 'required' or 'none'.")
    files = {name: query.pop(name) for name in _TLS_FILES if name in query}
    for name, path in files.items():
        if not os.path.isfile(path):
            raise InputError(f"{name} in the Redis URL names no file. Give the path of a PEM file.")
    return {"ssl_cert_reqs": verify, "ssl_check_hostname": verify == "required", **files}
