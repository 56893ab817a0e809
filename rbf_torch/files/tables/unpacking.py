"""From a file, compressed or not, to the bytes of its one table."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any, NamedTuple

from ...support import InputError, listing
from ..memory import check_room, room_for, too_large
from .cells import name_key

_STREAMS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_DAMAGE = (OSError, EOFError, ValueError, OverflowError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# What travels beside a table in an archive.
_COMPANION = re.compile(
    r"(.*/)?(__MACOSX/.*|\..*|(read_?me|licen[cs]e|citation|metadata)[^/]*|thumbs\.db)"
    r"|.*(/|\.(prj|xml|tfw|tifw|wld|msk|ovr|cpg|shx|dbf|sb[nx]|qix|qpj|qmd|qml|md|pdf|html?|docx?|png|jpe?g))",
    re.IGNORECASE,
)
_MOST_NESTED = 3


class Unpacked(NamedTuple):
    data: bytes
    beside: Callable[[str], bytes | None]  # the file with its name and that suffix, or with that suffix added
    path: Path | None  # where the bytes lie as they are; `data` may then be their beginning alone

    @property
    def prj(self) -> str | None:
        text = self.beside(".prj")
        return None if text is None else text.decode("utf-8-sig", "replace")

    @contextmanager
    def isolated(self, suffix: str, companions: Sequence[str]) -> Iterator[Path]:
        """The file in a folder of its own, with only these companions.

        GDAL opens what it finds beside a file with any of its drivers, and some of those fetch URLs.
        """
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            path = Path(folder) / f"data{suffix}"
            if self.path is None:
                path.write_bytes(self.data)
            else:
                _link(self.path, path)
            for companion in companions:
                if (content := self.beside(companion)) is not None:
                    ending = companion if companion.count(".") == 1 else suffix + companion
                    path.with_suffix(ending).write_bytes(content)
            yield path


def _link(source: Path, target: Path) -> None:
    """A raster can be large. SQLite would follow a link, and look for its journal there."""
    if target.suffix != ".gpkg":
        with suppress(OSError):  # Windows allows links only to some users
            target.symlink_to(source.resolve())
            return
    shutil.copyfile(source, target)


def choose_layer(names: Sequence[str], wanted: str | None) -> str:
    matches = [name for name in names if wanted is None or name_key(name) == name_key(wanted)]
    if len(matches) == 1 or wanted in matches:
        return wanted if wanted in matches else matches[0]
    if not names:
        raise InputError("this file has no layer of features. Export the points again.")
    problem = "there are several layers" if wanted is None else f"no layer is called {wanted!r}"
    raise InputError(f"{problem}. Give --layer one of: {listing(names, 20)}.")


def read_bytes(path: Path) -> bytes:
    check_room(path.stat().st_size, "bytes")
    with path.open("rb") as file:
        return _limited(file)


def unpack(path: Path, packed: bytes, layer: str | None = None) -> Unpacked:
    data, beside = packed, files_beside(path)
    for _ in range(_MOST_NESTED + 1):
        if stream := next((name for name, (mark, _) in _STREAMS.items() if re.match(mark, data)), None):
            try:
                data = _limited(_STREAMS[stream][1](io.BytesIO(data)))
            except InputError:
                raise
            except _DAMAGE as error:
                raise InputError(f"this {stream} file is damaged ({error}). Copy it again.") from None
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")) and (member := _zipped(data, layer)):
            data, beside = member[0], partial(_first_found, member[1], beside)
        elif data[257:263] in (b"ustar\0", b"ustar "):
            raise InputError("this is a tar archive. Unpack it, and name the table in it.")
        else:
            return Unpacked(data, beside, path if data is packed and path.is_file() else None)
    raise InputError("this is an archive within archives. Unpack it, and name the table in it.")


def _limited(file: IO[bytes]) -> bytes:
    """All that `file` gives. Its size is not known before: a few bytes may unpack to any number."""
    room, content = room_for("bytes"), io.BytesIO()
    while block := file.read(2**20):
        content.write(block)
        if content.tell() > room:
            raise too_large(room, "bytes")
    return content.getvalue()


def files_beside(path: Path) -> Callable[[str], bytes | None]:
    bare = path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path

    def beside(suffix: str) -> bytes | None:
        # SQLite keeps its log beside the file itself, and not beside a link to it.
        stems = [bare.resolve()] if suffix == "-wal" else [bare, bare.with_suffix("")]
        paths = (Path(f"{stem}{option}") for stem in stems for option in (suffix, suffix.upper()))
        return next((read_bytes(option) for option in paths if option.is_file()), None)

    return beside


def _first_found(
    members: dict[str, bytes], others: Callable[[str], bytes | None], suffix: str
) -> bytes | None:
    return members[suffix] if suffix in members else others(suffix)


def _zipped(data: bytes, layer: str | None) -> tuple[bytes, dict[str, bytes]] | None:
    """The one table in a zip file, and its companions by suffix. None for a workbook, which is a zip too."""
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
            shapefiles = {PurePosixPath(name).stem: name for name in tables if name.lower().endswith(".shp")}
            if shapefiles and len(shapefiles) == sum(name.lower().endswith(".shp") for name in tables):
                tables = [shapefiles[choose_layer(list(shapefiles), layer)]]
            if len(tables) != 1:
                held = f"several files ({listing(tables)})" if tables else "no table"
                raise InputError(f"this zip file holds {held}. Unpack it, and name the table that you mean.")
            check_room(members[tables[0]].file_size, "bytes")
            table_name = tables[0].lower()
            stem = table_name.removesuffix(PurePosixPath(table_name).suffix)
            companions = {
                name.lower().removeprefix(table_name).removeprefix(stem): _limited(archive.open(name))
                for name in members
                if name.lower().startswith(f"{stem}.") and name != tables[0]
            }
            return _limited(archive.open(tables[0])), companions
    except InputError:
        raise
    except (*_DAMAGE, RuntimeError) as error:  # the last for a password, or a method that Python lacks
        raise InputError(
            f"this is not a readable xlsx workbook or zip file ({error}). Copy it again, or unpack it."
        ) from None
