"""Reading a file as text. Limits on size, compression and encodings are all handled here."""

import codecs
import gzip
import io
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import TypeAlias

from ...base import limits
from ...errors import InputError
from .formats import refuse_binary_format

PathLike: TypeAlias = str | os.PathLike[str]

# UTF-32 comes first, because its byte order mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ("cp1251", "gbk", "cp932", "cp949")
_CODE_PAGES = ("cp1252", "cp1250", "mac_roman", "cp1253", "cp1254", "cp950", *_OTHER_SCRIPTS)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# Western European text never has three accented letters in a row, or any of these bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x83\x8d\x8f\x90\x9d]")
_LETTERS = re.compile(r"[^\W_]+")
# The bytes at which Windows-1252 differs from Latin-1. Its five unused bytes are left unchanged.
_WINDOWS_1252 = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


@dataclass(frozen=True)
class Source:
    """A file's text, which can say where in the file an offset is."""

    name: str
    text: str

    def place(self, offset: int) -> str:
        line = self.text.count("\n", 0, offset) + 1
        column = offset - self.text.rfind("\n", 0, offset)
        return f"{self.name}, line {line}, column {column}"

    def error(self, offset: int, message: str) -> InputError:
        return InputError(f"{self.place(offset)}: {message}")


def shortened(text: str, most: int = 40) -> str:
    """Text from a file, fit to be quoted in a one-line message."""
    line = " ".join(text[: 4 * most].replace("\0", "").split())
    return line if len(line) <= most else line[: most - 3] + "..."


def read_text(path: PathLike, encoding: str | None = None) -> tuple[str, list[str]]:
    """A file's text with every line end as a newline, and notes on what was assumed."""
    return decode(read_bytes(path), os.fspath(path), encoding)


def read_bytes(path: PathLike) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    name = os.fspath(path)
    most = limits.MAX_FILE_BYTES
    try:
        file = Path(path).expanduser()
        limits.check_limit(file.stat().st_size, most, "bytes", name)
        with file.open("rb") as stream:
            raw = _read_up_to(stream, name)
        if raw.startswith(b"\x1f\x8b"):
            raw = _read_up_to(gzip.GzipFile(fileobj=io.BytesIO(raw)), name)
    except FileNotFoundError:
        raise InputError(f"{shortened(name, 300)}: there is no such file. {_hint(file)}") from None
    except IsADirectoryError:
        raise InputError(f"{name}: this is a folder. Name a file in it.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{name}: the gzip file is damaged or cut short. Copy it again.") from None
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{shortened(name, 300)}: the file cannot be read ({cause}). "
            "Check its path and its permissions."
        ) from None
    return raw


def _read_up_to(stream: io.BufferedIOBase, name: str) -> bytes:
    """Read in chunks up to the limit, because pipes and gzip streams do not tell their size."""
    chunks = []
    size = 0
    while chunk := stream.read(1 << 24):
        chunks.append(chunk)
        size += len(chunk)
        limits.check_limit(size, limits.MAX_FILE_BYTES, "bytes", name)
    return b"".join(chunks)


def _hint(missing: Path) -> str:
    try:
        near = get_close_matches(missing.name, os.listdir(missing.parent), n=1, cutoff=0.75)
    except OSError:
        near = []
    return f'Did you mean "{missing.with_name(near[0])}"?' if near else "Check the path."


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """Decode by the byte order mark, or else as UTF-8, or else as `encoding` or Windows-1252."""
    refuse_binary_format(raw, name)
    notes = []
    if marked := _wide_encoding(raw):
        text = _decode_as(raw, marked, name)
    else:
        raw = raw.removeprefix(codecs.BOM_UTF8)
        if b"\0" in raw.rstrip(b"\0"):
            line = raw.count(b"\n", 0, raw.index(b"\0")) + 1
            raise InputError(
                f"{name}, line {line}: there is a NUL byte, so this is not a text file. "
                "Save tables as CSV or xlsx, and trees as Newick or Nexus."
            )
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError as error:
            if encoding:
                text = _decode_as(raw, encoding, name)
            else:
                text, note = _decode_western(raw, name, error.start)
                notes.append(note)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\0\x1a")
    if control := _CONTROL.search(text):
        raise Source(name, text).error(
            control.start(), f"there is a control character, {control[0]!r}. Delete it."
        )
    if not text or text.isspace():
        raise InputError(f"{name}: the file is empty. Check that it was saved.")
    return unicodedata.normalize("NFC", text), notes


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even = raw[:400:2]
    odd = raw[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return encoding
    return None


def _decode_as(raw: bytes, encoding: str, name: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise InputError(
            f'there is no encoding "{encoding}". Pass one such as --encoding cp1252.'
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"{name}, byte {getattr(error, 'start', 0) + 1:,}: this is not {encoding} text. "
            "Save the file as UTF-8, or name its code page with --encoding."
        ) from None


def code_page_that_spells(names: Iterable[str], raw: bytes) -> str | None:
    """The code page that best spells these names. None if the file is Unicode or Windows-1252."""
    words = {word for name in names for word in _LETTERS.findall(name) if not word.isascii()}
    if not words or _wide_encoding(raw) or _is_utf8(raw):
        return None

    def n_spelled(page: str) -> int:
        try:
            return len(words.intersection(_LETTERS.findall(raw.decode(page))))
        except UnicodeError:
            return 0

    best = max(_CODE_PAGES, key=n_spelled)
    return best if best != "cp1252" else None


def _decode_western(raw: bytes, name: str, first_stray: int) -> tuple[str, str]:
    """Read the bytes that are not UTF-8 as Windows-1252, since edited files mix the two."""
    words = (word for word in re.finditer(rb"""[^\s,;"'():]++""", raw) if not _is_utf8(word[0]))
    if foreign := next((word for word in words if _NOT_WESTERN.search(word[0])), None):
        readings = ", ".join(
            f'"{shortened(foreign[0].decode(page, "replace"), 20)}" in {page}'
            for page in _OTHER_SCRIPTS
        )
        return raw.decode("latin-1").translate(_WINDOWS_1252), (
            f"Warning: {name} is neither UTF-8 nor Western European text, so its words are "
            f"garbled. One on line {_line_of(raw, foreign.start())} reads {readings}. "
            "Name the right code page with --encoding, or save the file as UTF-8."
        )

    def western(part: bytes) -> str:
        text = part.decode("utf-8", "surrogateescape")
        return _STRAY_BYTE.sub(lambda byte: chr(ord(byte[0]) - 0xDC00), text).translate(
            _WINDOWS_1252
        )

    example = shortened(western(raw[max(first_stray - 12, 0) : first_stray + 12]))
    return western(raw), (
        f"{name} is not UTF-8, so it was read as Windows-1252: line {_line_of(raw, first_stray)} "
        f'has "{example}". If that is wrong, name the code page with --encoding.'
    )


def _is_utf8(word: bytes) -> bool:
    return not _STRAY_BYTE.search(word.decode("utf-8", "surrogateescape"))


def _line_of(raw: bytes, offset: int) -> int:
    return len(raw[: offset + 1].splitlines())
