"""Writing a file or folder so that a crash or a full disk never leaves half of one."""

import contextlib
import errno
import glob
import hashlib
import os
import re
import shutil
import socket
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

_ABANDONED = 7 * 86400  # Seconds without a write, after which a writer on another node is taken for dead.


def local_path(path: str | os.PathLike[str]) -> Path:
    """`path` with ~ expanded. A URL is refused, since it would become a local folder with a name like gs:."""
    text = os.fspath(path)
    if re.match(r"(?:[a-z][a-z0-9+]+):/", text) and not os.path.exists(text.partition("/")[0]):
        raise ValueError(f"{path} is a URL; expected a local path. Mount a bucket first, as gcsfuse does")
    return Path(path).expanduser()


def require_writable(path: Path) -> None:
    """Raise now if `replacing(path)` would fail later."""
    path = local_path(path).resolve()
    if _is_mount_point(path):
        raise ValueError(
            f"{path} is a mount point, which cannot be replaced; choose a path inside a mounted folder"
        )
    existing = next(folder for folder in path.parents if os.path.lexists(folder))
    try:
        with tempfile.TemporaryDirectory(prefix=".probe.", dir=existing) as probe:
            (Path(probe) / path.parent.relative_to(existing) / f".{path.name}.12345678").mkdir(parents=True)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror} ({existing})") from None


def refuse_to_overwrite(path: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    """Raise if `path` holds something and `overwrite` is not set. An empty folder holds nothing."""
    empty = path.is_dir() and not any(path.iterdir())
    if os.path.lexists(path) and not empty and not overwrite:
        raise ValueError(f"{path} already exists; choose another path, or pass {option} to replace it")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, and move it to `path` only if the block succeeds."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent))
    new, old = scratch / f"new{path.suffix}", scratch / "old"
    try:
        (scratch / f"writer.{_node()}.{os.getpid()}").touch()
        yield new
        _flush(new)
        if new.is_dir() and path.is_dir():
            path.rename(old)  # One folder cannot replace another in a single step.
        new.replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(f"cannot write {path}: {error.strerror}") from error
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(scratch, ignore_errors=True)


@contextlib.contextmanager
def claimed(paths: Iterable[Path]) -> Iterator[None]:
    """Lock `paths` against other runs, and remove the scratch folders that killed runs left for them."""
    with contextlib.ExitStack() as stack:
        for path in dict.fromkeys(local_path(path).resolve() for path in paths):
            stack.enter_context(_locked(path))
        yield


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    lock = path.parent / f".jenjoi-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}.lock"
    made = [folder for folder in path.parents if not os.path.lexists(folder)]
    with contextlib.ExitStack() as stack:
        stack.callback(_remove, made)
        try:
            import fcntl

            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(lock.open("a"))
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                raise BlockingIOError  # Its holder has just removed it, and a third run has made another.
        except BlockingIOError:
            raise ValueError(f"another run is writing {path}; wait for it, or choose another path") from None
        except (ImportError, OSError):  # Some file systems have no locks. A bad path is reported later.
            pass
        stack.callback(_remove, [lock])
        sweep(path.parent, glob.escape(path.name))
        yield


def _remove(paths: list[Path]) -> None:
    """Remove those of `paths` that are files or empty folders."""
    for path in paths:
        with contextlib.suppress(OSError):
            path.rmdir() if path.is_dir() else path.unlink()


def recover(path: Path) -> None:
    """Put back a folder whose writer was killed in the instant between its two renames."""
    if not os.path.lexists(path):
        set_aside = path.parent.glob(f".{glob.escape(path.name)}.{'?' * 8}/old")
        if (latest := max(set_aside, key=os.path.getmtime, default=None)) is not None:
            latest.rename(path)


def sweep(folder: Path, pattern: str) -> None:
    """Remove the scratch folders that killed writers left for the entries of `folder` matching `pattern`."""
    for scratch in folder.glob(f".{pattern}.{'?' * 8}"):
        with contextlib.suppress(OSError, ValueError):  # It is not ours, or its writer has just finished.
            if _is_abandoned(scratch):
                shutil.rmtree(scratch, ignore_errors=True)


def _is_abandoned(scratch: Path) -> bool:
    """Whether the writer of `scratch` is dead. A lock is no proof, as many hold only within a node."""
    held = {entry.name.partition(".")[0]: entry.name for entry in scratch.iterdir()}
    if set(held) - {"new", "writer"}:
        return False
    if set(held) == {"new"}:  # Earlier releases did not sign their scratch folders.
        return True
    node, _, process = held.get("writer", "").removeprefix("writer.").partition(".")
    if node == _node() and os.name == "posix":
        try:
            os.kill(int(process), 0)  # Signal 0 only asks whether the process exists.
        except ProcessLookupError:
            return True
        return False
    written = max(entry.stat().st_mtime for entry in [*scratch.rglob("*")] or [scratch])
    return time.time() - written > _ABANDONED


def _node() -> str:
    """A hash of the host name and the PID namespace, within which process IDs are unique."""
    namespace = os.path.realpath("/proc/self/ns/pid").rpartition("/")[2]
    return hashlib.sha256(f"{socket.gethostname()} {namespace}".encode()).hexdigest()[:16]


def _flush(path: Path) -> None:
    # Without this, a node that loses power can keep the new name and not the content.
    for file in filter(Path.is_file, [path, *path.rglob("*")]):
        with file.open("rb+") as opened:
            os.fsync(opened.fileno())
    for folder in filter(Path.is_dir, [path, *path.rglob("*")]):
        _sync_folder(folder)


def _sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Windows and some network file systems cannot sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _is_mount_point(path: Path) -> bool:
    # A container's bind mounts may share their parent's device, so only the mount table shows them.
    table = Path("/proc/self/mounts")
    mounts = table.read_text(errors="replace").splitlines() if table.exists() else []
    return os.path.ismount(path) or str(path).replace(" ", r"\040") in (line.split()[1] for line in mounts)
