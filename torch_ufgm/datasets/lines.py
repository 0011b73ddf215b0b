"""Reads a text file as numbered lines, whatever its compression, encoding and line endings.

The compression and the encoding are recognised by the file's first bytes, never by its name.
"""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from pathlib import Path
from typing import NamedTuple

FilePath = str | os.PathLike[str]

# The most characters of a malformed line that an error quotes. Raising it lengthens the message.
MAX_QUOTED_CHARACTERS = 60

# Editors may start a file with this character, and joining files leaves it in the middle.
BYTE_ORDER_MARK = "\ufeff"

# DOS programs may end a file with this character.
DOS_END_OF_FILE = "\x1a"

# The formats that are read, by the bytes with which their files start.
DECOMPRESSORS = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ\0": lzma.decompress,
}


class MagicBytes(NamedTuple):
    """The bytes that identify a file format, and where in the file they stand."""

    magic: bytes
    offset: int = 0


# The formats that are not read. They are recognised so that the error can name them.
UNSUPPORTED_ARCHIVES = {
    "zip": MagicBytes(b"PK\x03\x04"),
    "tar": MagicBytes(b"ustar", offset=257),
    "zstd": MagicBytes(b"\x28\xb5\x2f\xfd"),
    "7z": MagicBytes(b"7z\xbc\xaf\x27\x1c"),
    "rar": MagicBytes(b"Rar!\x1a\x07"),
    "lz4": MagicBytes(b"\x04\x22\x4d\x18"),
    "lzma": MagicBytes(b"\x5d\0\0"),
    "compress (.Z)": MagicBytes(b"\x1f\x9d"),
}


class Line(NamedTuple):
    """A line that holds data."""

    number: int  # in the file, from 1
    text: str  # without its comment, and with single spaces between its fields


def read_lines(path: FilePath, comment_characters: str) -> list[Line]:
    """The lines of a file that hold data. Any of ``comment_characters`` starts a comment.

    Raises:
        ValueError: If the file is damaged, is an unsupported archive, or holds no data.
    """
    raw = _decompress(path, Path(path).read_bytes())
    _refuse_archives(path, raw)
    text = re.sub("\r\n?", "\n", _decode(raw))
    text = re.sub(f"[{comment_characters}].*", "", text)

    lines = []
    for number, line in enumerate(text.split("\n"), start=1):
        fields = line.split()
        if fields:
            lines.append(Line(number, " ".join(fields)))
    if not lines:
        raise ValueError(f"{path}: the file holds no data")
    return lines


def malformed(path: FilePath, line: Line, cause: str) -> ValueError:
    """The error for a bad line. It gives the file, the line's number and its first characters."""
    quoted = line.text
    if len(quoted) > MAX_QUOTED_CHARACTERS:
        quoted = quoted[:MAX_QUOTED_CHARACTERS] + "..."
    return ValueError(f"{path}, line {line.number}: {cause}: {quoted!r}")


def _decompress(path: FilePath, raw: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file. Any other bytes are returned as they are."""
    for magic, decompress in DECOMPRESSORS.items():
        if raw.startswith(magic):
            try:
                return decompress(raw)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"{path}: the compressed file is damaged: {error}") from error
    return raw


def _refuse_archives(path: FilePath, raw: bytes) -> None:
    for kind, signature in UNSUPPORTED_ARCHIVES.items():
        if raw.startswith(signature.magic, signature.offset):
            raise ValueError(
                f"{path}: this is a {kind} archive: unpack it, and pass the file inside"
            )


def _decode(raw: bytes) -> str:
    """The text of a file, without the marks that are not part of its content."""
    # Other code pages differ from UTF-8 only in comments, so bytes that do not decode are
    # replaced. Outside a comment the parser then refuses them, and names their line.
    text = raw.decode(_detect_encoding(raw), errors="replace")
    return text.replace(BYTE_ORDER_MARK, "").rstrip(DOS_END_OF_FILE)


def _detect_encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # The first character is ASCII. In UTF-16 without a byte order mark, one of its bytes is zero.
    if 0 in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"
