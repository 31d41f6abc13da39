"""Where Redis is. An address never shows its password."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from codedinv_tasks._errors import InputError

_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_FORMS = (
    "Use redis://[USER:PASSWORD@]HOST[:PORT][/DB], rediss://..., unix:///PATH or "
    "redis+sentinel://[USER:PASSWORD@]HOST[:PORT][,HOST[:PORT]...]/NAME[/DB]."
)
_SENTINEL_URL = re.compile(
    r"(?P<scheme>rediss?)\+sentinel://(?P<login>[^/?#]*@)?(?P<places>[^/?#@]+)"
    r"/(?P<name>[^/?#@]+)(?P<rest>[/?].*|)"
)


@dataclass(frozen=True)
class SentinelGroup:
    """The Sentinels that watch a primary, the name that they know it by, and their own login."""

    places: tuple[tuple[str, int], ...]
    name: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)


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
    sentinels: SentinelGroup | None = None
    """If set, these say where the primary is, and `host` and `port` are those of the first."""

    @property
    def place(self) -> str:
        return _place(self.host, self.port)

    def __str__(self) -> str:
        if self.port is None:
            return f"unix://{self.host}" + (f"?db={self.db}" if self.db else "")
        scheme = "rediss" if self.tls else "redis"
        if self.sentinels:
            places = ",".join(_place(*place) for place in self.sentinels.places)
            return f"{scheme}+sentinel://{places}/{quote(self.sentinels.name, safe='')}/{self.db}"
        return f"{scheme}://{self.place}/{self.db}"

    @classmethod
    def resolve(cls, url: str | None = None) -> "Address":
        """Parse `url`, or else ``CODEDINV_URL``. No message repeats any part of it."""
        url = url or os.environ.get("CODEDINV_URL")
        if not url:
            raise InputError(f"No Redis URL was given, and CODEDINV_URL is not set. {_FORMS}")
        try:
            url = url.strip()
            # The passwords in the environment are for its URL, and are sent to no other.
            ours = url == os.environ.get("CODEDINV_URL", "").strip()
            variables = os.environ if ours else {}
            sentinel = _SENTINEL_URL.fullmatch(url)
            return _parse_sentinel(sentinel, variables) if sentinel else _parse(url, variables)
        except InputError:
            raise
        except (ValueError, AttributeError):
            # The parser's own message can quote a piece of the password.
            raise InputError(
                f"The Redis URL cannot be read. {_FORMS} Percent-encode special characters in a "
                "password, or set CODEDINV_URL without it and CODEDINV_PASSWORD to it."
            ) from None


def _place(host: str, port: int | None) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _parse_sentinel(url: re.Match[str], variables: Mapping[str, str]) -> Address:
    path, _, options = url["rest"].partition("?")
    query = dict(parse_qsl(options, strict_parsing=True))
    username = query.pop("sentinel_username", None)
    password = query.pop("sentinel_password", "") or variables.get("CODEDINV_SENTINEL_PASSWORD")
    if username and not password:
        raise InputError(
            "The Redis URL has a sentinel_username and no password for it. Add sentinel_password, "
            "or set CODEDINV_SENTINEL_PASSWORD beside CODEDINV_URL."
        )
    places = []
    for text in url["places"].split(","):
        place = urlsplit(f"//{text}")
        if not place.hostname or place.port == 0 or "#" in options:
            raise ValueError
        places.append((place.hostname, place.port or 26379))
    first = f"{url['scheme']}://{url['login'] or ''}{_place(*places[0])}{path}?{urlencode(query)}"
    group = SentinelGroup(tuple(places), unquote(url["name"]), username, password or None)
    return replace(_parse(first, variables), sentinels=group)


def _parse(url: str, variables: Mapping[str, str]) -> Address:
    parts = urlsplit(url)
    query = dict(parse_qsl(parts.query, strict_parsing=True))
    username = unquote(parts.username or "") or query.pop("username", "") or None
    password: str | None = unquote(parts.password or "") or query.pop("password", "") or None
    password = password or variables.get("CODEDINV_PASSWORD") or None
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
            f"{', '.join(_TLS_FILES)} and ssl_cert_reqs. With Sentinel it may have "
            "sentinel_username and sentinel_password."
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
