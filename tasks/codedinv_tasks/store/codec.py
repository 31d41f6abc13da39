"""The one wire format: frozen dataclasses as versioned msgpack maps."""

import dataclasses
import functools
import types
import typing
from typing import Any, TypeVar

import msgpack
import xxhash

from codedinv_tasks._errors import ClusterError

FORMAT = 1
"""The version of everything in Redis: keys, records, chunks and task arguments."""

FEATURES: tuple[str, ...] = (
    "data-url",
    "line-groups",
    "shared-dense",
    "mixed-precision",
    "entries",
    "sparse",
    "slogdet",
    "quad",
    "caches",
    "rank",
    "null-space",
    "single-precision",
    "pseudo-slogdet",
)
"""Additions to the format that a reader must not pass over.

A record that `needs` some has a format such as ``1+entries``, which earlier releases refuse.
"""

Record = TypeVar("Record")


class FormatError(ClusterError):
    """A record was written in another format, or is damaged."""


def encode(record: Any) -> bytes:
    needs = getattr(record, "needs", ())
    version = "+".join((str(FORMAT), *needs)) if needs else FORMAT
    packed: bytes = msgpack.packb({"format": version, **_members(record)}, default=_members)
    return packed


def decode(kind: type[Record], packed: bytes) -> Record:
    """Rebuild a record. Fields that `kind` does not have are passed over."""
    content = peek(packed)
    version, *needs = str(content.get("format")).split("+")
    if version != str(FORMAT) or not set(needs) <= set(FEATURES):
        raise FormatError(
            f"A record in Redis has format {content.get('format')}, and this codedinv reads format "
            f"{FORMAT}. Use the same release everywhere."
        )
    try:
        record: Record = _build(kind, content)
    except (TypeError, AttributeError) as error:
        raise FormatError(f"A record in Redis is damaged ({error}). Submit again.") from error
    return record


def peek(packed: bytes) -> dict[str, Any]:
    """Open a record of any format, without checking it."""
    try:
        return dict(msgpack.unpackb(packed, use_list=False))
    except (ValueError, TypeError) as error:
        raise FormatError("A record in Redis is damaged. Submit again.") from error


def checksum(data: bytes | memoryview) -> bytes:
    return xxhash.xxh3_128_digest(data)


def _members(record: Any) -> dict[str, Any]:
    """Return a record's fields, less those that a later release added and that are unused.

    Such a field has ``metadata={"since": RELEASE}``. Stored factors and partial files are named by
    the checksum of an encoded record, and must keep the names that earlier releases gave them.
    """
    fields = dataclasses.fields(record) if dataclasses.is_dataclass(record) else ()
    unused = {f.name for f in fields if "since" in f.metadata and f.default == vars(record)[f.name]}
    return {name: value for name, value in vars(record).items() if name not in unused}


def _build(kind: Any, value: Any) -> Any:
    if value is None:
        return None
    if isinstance(kind, types.UnionType):
        kind = typing.get_args(kind)[0]
    if typing.get_origin(kind) is tuple and dataclasses.is_dataclass(typing.get_args(kind)[0]):
        return tuple(_build(typing.get_args(kind)[0], item) for item in value)
    if not dataclasses.is_dataclass(kind):
        return value
    hints = _hints(kind)  # type: ignore[arg-type]
    return kind(  # type: ignore[operator]
        **{name: _build(hints[name], item) for name, item in value.items() if name in hints}
    )


_hints = functools.cache(typing.get_type_hints)
