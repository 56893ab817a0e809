"""From a file, compressed or not, to the bytes of its one table."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from ...support import InputError, listing
from ..memory import check_room, room_for, too_large

_STREAMS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_DAMAGE = (OSError, EOFError, ValueError, OverflowError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# What travels beside a table in an archive.
_COMPANION = re.compile(
    r"(.*/)?(__MACOSX/.*|\..*|(read_?me|licen[cs]e|citation|metadata)[^/]*|thumbs\.db)"
    r"|.*(/|\.(prj|xml|tfw|ovr|cpg|md|pdf|html?|docx?|png|jpe?g))",
    re.IGNORECASE,
)
_MOST_LAYERS = 3
_PRJ_BYTES = 2**16


class Unpacked(NamedTuple):
    data: bytes
    prj: str | None  # the text of a .prj file beside it
    path: Path | None  # where the bytes lie as they are, so that GDAL can find what is beside them


def read_bytes(path: Path) -> bytes:
    check_room(path.stat().st_size, "bytes")
    with path.open("rb") as file:
        return _limited(file)


def unpack(path: Path, packed: bytes) -> Unpacked:
    data, prj = packed, prj_beside(path)
    for _ in range(_MOST_LAYERS + 1):
        if stream := next((name for name, (mark, _) in _STREAMS.items() if re.match(mark, data)), None):
            try:
                data = _limited(_STREAMS[stream][1](io.BytesIO(data)))
            except InputError:
                raise
            except _DAMAGE as error:
                raise InputError(f"this {stream} file is damaged ({error}). Copy it again.") from None
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")) and (member := _zipped(data)):
            data, prj = member[0], member[1] or prj
        elif data[257:263] in (b"ustar\0", b"ustar "):
            raise InputError("this is a tar archive. Unpack it, and name the table in it.")
        else:
            return Unpacked(data, prj, path if data is packed and path.is_file() else None)
    raise InputError("this is an archive within archives. Unpack it, and name the table in it.")


def _limited(file: IO[bytes]) -> bytes:
    """All that `file` gives. Its size is not known before: a few bytes may unpack to any number."""
    room, content = room_for("bytes"), io.BytesIO()
    while block := file.read(2**20):
        content.write(block)
        if content.tell() > room:
            raise too_large(room, "bytes")
    return content.getvalue()


def prj_beside(path: Path) -> str | None:
    bare = path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path
    for suffix in (".prj", ".PRJ"):
        if bare.with_suffix(suffix).is_file():
            with bare.with_suffix(suffix).open("rb") as file:
                return file.read(_PRJ_BYTES).decode("utf-8-sig", "replace")
    return None


def _zipped(data: bytes) -> tuple[bytes, str | None] | None:
    """The one table in a zip file and its .prj; None for a workbook, which is a zip file too."""
    try:
        if not zipfile.is_zipfile(io.BytesIO(data)):
            return None  # cut short, so that nothing tells which it was
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {member.filename: member for member in archive.infolist()}
            if "[Content_Types].xml" in members or "mimetype" in members:
                # XML takes several times the bytes of a text table, and is not held as text.
                check_room(sum(member.file_size for member in members.values()) // 4, "bytes")
                return None
            tables = [name for name in members if not _COMPANION.fullmatch(name)]
            if len(tables) != 1:
                held = f"several files ({listing(tables)})" if tables else "no table"
                raise InputError(f"this zip file holds {held}. Unpack it, and name the table that you mean.")
            check_room(members[tables[0]].file_size, "bytes")
            wanted = f"{tables[0].removesuffix(PurePosixPath(tables[0]).suffix)}.prj".lower()
            prjs = [archive.open(name).read(_PRJ_BYTES) for name in members if name.lower() == wanted]
            return _limited(archive.open(tables[0])), prjs[0].decode("utf-8-sig", "replace") if prjs else None
    except InputError:
        raise
    except (*_DAMAGE, RuntimeError) as error:  # the last for a password, or a method that Python lacks
        raise InputError(
            f"this is not a readable xlsx workbook or zip file ({error}). Copy it again, or unpack it."
        ) from None
