"""From a file's bytes to text: gzip, encodings and line ends."""

import codecs
import gzip
import re
from contextlib import suppress

from codedinv.files.source import Source

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CHUNK = 1 << 20
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")


def read_text(source: Source) -> str:
    """Return the file's text, with every line ending in a bare line feed."""
    text = _decode(source, _read_bytes(source)).lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise source.error(
            f"this is not text. Check the extension, or give {source.flag('encoding')}.",
            f"line {line}",
        )
    return text


def _read_bytes(source: Source) -> bytes:
    source.check_size(source.path.stat().st_size, "its text")
    with source.path.open("rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        if not packed:
            return stream.read()
        # The size in a gzip trailer may lie, so count first, keeping nothing.
        with gzip.GzipFile(fileobj=stream) as unpacked:
            while unpacked.read(_CHUNK):
                source.check_size(unpacked.tell(), "unpacking it")
            unpacked.seek(0)
            return unpacked.read()


def _decode(source: Source, data: bytes) -> str:
    flag = source.flag("encoding")
    stated = source.options.encoding or _evident_encoding(data)
    try:
        return data.decode(stated or "utf-8")
    except LookupError:
        raise source.error(f"{flag} {stated} is not a known encoding. Try cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if stated is None:
        # Only the offending bytes change code page, as a file may have been edited in both.
        with suppress(UnicodeDecodeError):
            text = _STRAY_BYTES.sub(_as_windows_1252, data.decode("utf-8", "surrogateescape"))
            source.note(f"not UTF-8, so read as Windows-1252. If labels look wrong, give {flag}.")
            return text
    raise source.error(
        f"the text is not valid {stated or 'UTF-8 or Windows-1252'}. Give {flag}.", f"line {line}"
    )


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > min(len(data), 4096) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
