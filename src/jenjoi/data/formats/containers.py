"""Detecting a file's format from its content, and unpacking compressed files."""

import atexit
import bz2
import contextlib
import functools
import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from jenjoi.runtime.atomic import local_path
from jenjoi.runtime.memory import machine_memory

GRIDDED = ("NetCDF", "NumPy", "GRIB", "Zarr", "GeoTIFF")
TABULAR = ("text", "Parquet", "xlsx")
_SIGNATURES = {
    "NetCDF": rb"CDF[\x01\x02\x05]|\x89HDF",
    "NumPy": rb"\x93NUMPY",
    "GRIB": rb"(?s).{0,80}?GRIB...[\x01\x02]",
    "GeoTIFF": rb"II[*+]\x00|MM\x00[*+]",
    "Parquet": rb"PAR1",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]",
    "xz": rb"\xfd7zXZ",
    # The rest cannot be read, and their keys complete the error message.
    "an old Excel workbook; save it as xlsx or CSV": rb"\xd0\xcf\x11\xe0",
    "a web page, perhaps that of a failed download": rb"(?i)\s*<(?:!doctype html|html)",
    "a tar archive; unpack it": rb"(?s).{257}ustar",
    "compressed by zstd, 7-Zip or RAR; unpack it": rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!",
    "HDF4; convert it to NetCDF": rb"\x0e\x03\x13\x01",
    "BUFR; convert it to a table": rb"BUFR",
    "a MATLAB file; convert it to NetCDF or .npy": rb"MATLAB \d",
    "an image or a PDF": rb"%PDF|\x89PNG|\xff\xd8\xff",
}
_STREAMS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_MACOS_LITTER = r"__MACOSX|\.DS_Store"
_MOST_UNPACKED = 2e9
_MEMORY_PER_TABLE_BYTE = 40
_DEEPEST = 2


class Member(NamedTuple):
    """An uncompressed file of a known `kind`, and its `name` for messages."""

    path: Path
    kind: str
    name: str


def table_limit() -> float:
    """The size in bytes of the largest table file that this machine's memory can parse."""
    return machine_memory() / _MEMORY_PER_TABLE_BYTE


def require_small_table(name: str, size: float) -> None:
    if size > table_limit():
        raise ValueError(
            f"{name} holds a table of more than {table_limit() / 1e6:,.0f} MB, "
            "the limit with this much memory; split it by time, and go on from each part's saved state"
        )


@contextlib.contextmanager
def refusing_damage(message: str) -> Iterator[None]:
    """Turn any failure of a library that reads a file into a ValueError that begins with `message`."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Each library raises its own types.
        raise ValueError(f"{message}: {error}") from None


def members(path: Path, name: str | None = None, depth: int = 0) -> list[Member]:
    """The file at `path`, or those that it holds. Unpacked copies last until the program ends."""
    path = local_path(path)
    name, kind = name or str(path), _kind(path)
    if kind in (*GRIDDED, *TABULAR):
        return [Member(path, kind, name)]
    if kind not in ("zip", *_STREAMS) or depth == _DEEPEST:
        raise ValueError(f"{name} is {kind if depth < _DEEPEST else 'packed too many times over'}")
    try:
        if kind == "zip":
            inner = _unzipped(path, name)
        else:
            with _STREAMS[kind](path) as stream:
                inner = [(_copied(stream, name), name)]
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{name} is a truncated or damaged {kind} file: {error}") from None
    if inner is None:
        return [Member(path, "xlsx", name)]
    return [member for copy, its_name in inner for member in members(copy, its_name, depth + 1)]


def _kind(path: Path) -> str:
    if path.is_dir():
        return "Zarr" if is_zarr(path) else "a folder, and no Zarr store"
    with path.open("rb") as file:
        return _kind_of(file.read(512))


def _kind_of(start: bytes) -> str:
    if found := next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, start)), None):
        return found
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", start))
    wide = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    return "text" if wide or controls <= len(start) / 50 else "in no format that jenjoi knows"


def _unzipped(path: Path, name: str) -> list[tuple[Path, str]] | None:
    """The files in a zip, or None for a workbook."""
    with zipfile.ZipFile(path) as bundle:
        files = [f for f in bundle.infolist() if not f.is_dir() and not re.search(_MACOS_LITTER, f.filename)]
        names, size = [f.filename for f in files], sum(f.file_size for f in files)
        if "xl/workbook.xml" in names:
            require_small_table(name, size / 4)  # Its markup takes most of the room.
            return None
        if not files:
            raise ValueError(f"{name} is an empty zip file")
        if size > _MOST_UNPACKED:
            raise _too_large(name)
        if roots := [n for n in names if Path(n).name in ("zarr.json", ".zgroup")]:
            bundle.extractall(folder := tempfile.mkdtemp(dir=_scratch()))
            marks = Path(folder).rglob(Path(min(roots, key=len)).name)
            return [(min(marks, key=lambda mark: len(mark.parts)).parent, name)]
        return [(_copied(bundle.open(f), name), f"{name}: {f.filename}") for f in files]


def _copied(stream: IO[bytes], name: str) -> Path:
    with tempfile.NamedTemporaryFile(dir=_scratch(), delete=False) as copy:
        text = _kind_of((block := stream.read(2**22))[:512]) == "text"
        while block:
            copy.write(block)
            if text:
                require_small_table(name, copy.tell())
            if copy.tell() > _MOST_UNPACKED:
                raise _too_large(name)
            block = stream.read(2**22)
    return Path(copy.name)


def _too_large(name: str) -> ValueError:
    return ValueError(
        f"{name} unpacks to more than the limit of {_MOST_UNPACKED / 1e9:g} GB; unpack it yourself"
    )


@functools.cache
def _scratch() -> str:
    folder = tempfile.mkdtemp(prefix="jenjoi-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def is_zarr(folder: Path) -> bool:
    """Whether `folder` is a Zarr store."""
    return any((folder / mark).exists() for mark in ("zarr.json", ".zgroup", ".zarray"))
