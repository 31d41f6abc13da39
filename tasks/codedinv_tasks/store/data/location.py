"""Data URLs, and which one holds. None is ever taken from Redis, and none shows its password."""

import math
import os
from dataclasses import dataclass, field, replace
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from codedinv_tasks._errors import InputError
from codedinv_tasks._machine import parse_size
from codedinv_tasks._timings import Timings
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.data.cluster import ClusterData
from codedinv_tasks.store.data.folder import Folder, FolderData
from codedinv_tasks.store.data.interface import DataStore

SETTING = "--data-url (or data_url=, or CODEDINV_DATA_URL)"
_FORMS = (
    "Use file:///FOLDER, redis+cluster://[USER:PASSWORD@]HOST[:PORT][,HOST[:PORT]...] or "
    "rediss+cluster://..."
)


@dataclass(frozen=True)
class Location:
    """A parsed data URL."""

    url: str
    """Without its login and options, so that it may be shown and stored."""
    place: Folder | tuple[Address, ...]
    full_url: str = field(repr=False, default="")
    """With all that another process of this user needs."""

    def open(self, timings: Timings) -> DataStore:
        if isinstance(self.place, Folder):
            return FolderData(self.url, self.place, timings)
        return ClusterData(self.url, self.place, timings)

    @classmethod
    def resolve(cls, url: str | None = None, broker: Address | None = None) -> "Location | None":
        """Parse `url`, or else a local broker's own, or else ``CODEDINV_DATA_URL``.

        None means that the data stay in the broker. No message repeats any part of a URL.
        """
        variable = os.environ.get("CODEDINV_DATA_URL", "").strip()
        if url is None or url == "":
            url = _announced(broker) if broker else None
            url = variable if url is None else url
        if not isinstance(url, str):
            raise InputError(f"The data URL must be text, not {type(url).__name__}. {_FORMS}")
        if not (url := url.strip()):
            return None
        try:
            if url.startswith("file:"):
                return _folder(url)
            # That password is for that cluster, and is sent to no other.
            return _cluster(
                url, os.environ.get("CODEDINV_DATA_PASSWORD") if url == variable else ""
            )
        except InputError:
            raise
        except ValueError:
            raise InputError(
                f"The data URL cannot be read. {_FORMS} Percent-encode special characters."
            ) from None


def announce(socket: str | os.PathLike[str], location: Location | None) -> None:
    """Tell this user's clients and workers of the server on a Unix socket where its data are."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
    with open(os.open(f"{socket}.data-url", flags, 0o600), "w", encoding="utf-8") as file:
        file.write(location.full_url if location else "")


def describe(url: str) -> str:
    """Say where a `Location.url`, or the lack of one, keeps the data."""
    return url or "the broker's Redis"


def _announced(broker: Address) -> str | None:
    if broker.port is not None:
        return None
    try:
        descriptor = os.open(f"{broker.host}.data-url", os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        with open(descriptor, encoding="utf-8", errors="replace") as file:
            status = os.fstat(descriptor)
            ours = status.st_uid == os.geteuid() and not status.st_mode & 0o077
            return file.read() if ours else None
    except OSError:
        return None


def _folder(url: str) -> Location:
    parts = urlsplit(url)
    path = unquote(parts.path, errors="surrogateescape")
    if parts.netloc not in ("", "localhost") or not os.path.isabs(path):
        raise InputError("A data folder needs its whole path, after three slashes: file:///FOLDER.")
    if parts.fragment or "\0" in path:
        raise ValueError
    options = dict(parse_qsl(parts.query, keep_blank_values=True, strict_parsing=True))
    limit, wait = options.pop("max", None), options.pop("wait", None)
    share, reuse = options.pop("share", None), options.pop("reuse", None)
    unknown = options or share not in (None, "group") or reuse not in (None, "files")
    if unknown or not 0 <= float(wait or 0) < math.inf:
        raise InputError(
            "A data folder's URL may have max=SIZE, share=group, wait=SECONDS and reuse=files."
        )
    folder = Folder(
        path.rstrip("/") or "/",
        None if limit is None else parse_size("max in the data URL", limit),
        group=share == "group",
        wait=None if wait is None else float(wait),
        reuse=reuse == "files",
    )
    return Location(f"file://{quote(os.fsencode(folder.path))}", folder, url)


def _cluster(url: str, password: str | None) -> Location:
    scheme, _, rest = url.partition("://")
    if scheme not in ("redis+cluster", "rediss+cluster"):
        raise ValueError
    netloc = urlsplit(f"//{rest.replace('[', '(').replace(']', ')')}").netloc
    login, _, hosts = rest[: len(netloc)].rpartition("@")
    tail = rest[len(netloc) :]
    if password and not login.partition(":")[2] and "password=" not in tail:
        login = f"{login.partition(':')[0]}:{quote(password, safe='')}"
    login = f"{login}@" if login else ""
    try:
        plain = scheme.removesuffix("+cluster")
        seeds = [Address.resolve(f"{plain}://{login}{host}{tail}") for host in hosts.split(",")]
    except InputError as error:
        if "cannot be read" in str(error):
            raise ValueError from None
        message = str(error).replace("Redis URL", "data URL")
        raise InputError(message.replace("CODEDINV_", "CODEDINV_DATA_")) from None
    if not login and "password=" not in tail:
        seeds = [replace(seed, password=None) for seed in seeds]  # The broker's is not for them.
    if seeds[0].db:
        raise InputError("A cluster has only database 0. Leave the number out of the data URL.")
    shown = ",".join(urlsplit(str(seed)).netloc for seed in seeds)
    return Location(f"{scheme}://{shown}", tuple(seeds), f"{scheme}://{login}{hosts}{tail}")
