"""Paths, local or in a bucket: whether one may be written, and how, so that no file is lost or seen half done."""

import collections
import contextlib
import importlib.util
import os
import secrets
import stat
from pathlib import Path, PurePosixPath
from typing import Any

import platformdirs

from mlic_jax.errors import MlicError


class ExistsError(MlicError):
    """A file is in the way, and may not be replaced."""

    def __init__(self, path: object) -> None:
        super().__init__(f"{path} already exists; add -f to overwrite it")


def cache_folder() -> Path:
    """Returns the user's cache, which may not exist or be writable."""
    return Path(os.environ.get("MLIC_CACHE_DIR") or platformdirs.user_cache_dir("mlic-jax"))


def bucket_path(url: str) -> Any:
    """Returns a `gs://` address, with the methods of a `Path`."""
    if not url.startswith("gs://"):
        raise MlicError(f"{url}: only local paths and gs:// paths are supported")
    if not importlib.util.find_spec("gcsfs"):
        raise MlicError(f'{url}: a gs:// path needs pip install ".[gcs]"')
    import fsspec
    from etils import epath

    from mlic_jax.storage import patience

    patience.install()
    settings = fsspec.config.conf.setdefault("gcs", {})
    # gcsfs would remember each listing for ever, while TensorStore and other hosts change the bucket.
    settings.setdefault("use_listings_cache", False)
    # Its default reader fetches in the background, and logs tracebacks for an error that it also raises.
    settings.setdefault("cache_type", "readahead")
    return epath.Path(url)


def is_remote(name: object) -> bool:
    return "://" in str(name)


def as_path(name: str | os.PathLike[str]) -> Any:
    """Returns a local `Path`, or its like for a bucket."""
    if name == "":
        raise MlicError("the path is empty")
    return bucket_path(str(name)) if is_remote(name) else Path(os.path.expanduser(name))


def check_writable(path: Path, replace: bool) -> None:
    """Raises what a write would, so that long work is not lost to a bad name."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        mode = None
    if mode is not None and stat.S_ISDIR(mode):
        raise MlicError(f"{path} is a folder, so no file can be written under that name")
    if mode is not None and not stat.S_ISREG(mode):  # /dev/null, or a pipe
        return
    if mode is not None and not replace:
        raise ExistsError(path)
    if not os.access(next(folder for folder in Path(os.path.realpath(path)).parents if folder.exists()), os.W_OK):
        raise MlicError(f"{path} cannot be written: its folder is read-only")


def write_bytes(path: Any, data: bytes, *, replace: bool = True) -> None:
    """Writes atomically to what `as_path` gave. An object in a bucket appears whole or not at all."""
    if not is_remote(path):
        write_atomically(path, data, replace=replace)
    else:
        import fsspec

        system, name = fsspec.core.url_to_fs(str(path))
        try:  # not through a file object, whose buffer crashes Python 3.12.1's garbage collector after a failed upload
            system.pipe_file(name, data, mode="overwrite" if replace else "create")
        except FileExistsError:
            raise ExistsError(path) from None


def mode_for(source: Path, target: Path) -> int:
    """Returns the `mode` that lets nobody read `target` who may not read `source`."""
    facts = source.stat()
    folder = next(folder for folder in Path(os.path.realpath(target)).parents if folder.exists())
    groups = {folder.stat().st_gid, getattr(os, "getegid", int)()}  # a new file gets one of these
    if groups == {facts.st_gid}:
        return facts.st_mode
    shared = facts.st_mode & (facts.st_mode >> 3) & 0o7  # what the source's group and everyone else both may do
    return facts.st_mode & 0o700 | shared << 3 | shared


def write_atomically(path: Path, data: bytes, *, replace: bool = True, mode: int | None = None) -> None:
    """Writes a file that appears whole or not at all.

    Without `replace`, only one of several racing writers succeeds.
    It has the permissions of the file that it replaces, or else the umask's, but at no moment any that `mode` lacks.
    """
    limit = 0o777 if mode is None else mode & 0o777 | stat.S_IRUSR
    check_writable(path, replace)
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(data)
        else:
            _write_beside(Path(os.path.realpath(path)), data, replace, limit)  # through a symbolic link
    except ExistsError:
        raise ExistsError(path) from None
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def _write_beside(path: Path, data: bytes, replace: bool, limit: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    old = path.stat().st_mode if path.exists() else None
    mode = limit & (0o666 if old is None else old)
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            with contextlib.suppress(OSError):  # the file system may keep no modes
                partial.chmod(mode)  # with what the umask took away
        if replace:
            partial.replace(path)
        else:
            _name_if_free(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _name_if_free(partial: Path, path: Path) -> None:
    """Gives the file its name unless that is taken. The file system decides, in one step."""
    with contextlib.suppress(OSError):
        os.link(partial, path)
        return
    try:  # FAT and many network drives have no hard links, so an empty file holds the name for a moment
        path.touch(exist_ok=False)
    except FileExistsError:
        raise ExistsError(path) from None
    try:
        partial.replace(path)
    except OSError:
        path.unlink()
        raise


def walk(folder: Path) -> list[Path]:
    """Lists the files below a folder in a fixed order, less hidden ones. A folder is visited once, links last.

    A listing says which entries are plain files, so only links cost a call of their own.
    """
    files: list[Path] = []
    seen, waiting = set(), collections.deque([folder])
    while waiting:
        if (real := os.path.realpath(root := waiting.pop())) in seen:
            continue
        seen.add(real)
        try:
            with os.scandir(root) as listing:
                entries = sorted((e for e in listing if not e.name.startswith(".")), key=lambda e: e.name, reverse=True)
        except OSError:
            files.append(root)  # so that reading it reports the cause
            continue
        for entry in entries:
            try:
                if entry.is_dir() and entry.is_symlink():
                    waiting.appendleft(Path(entry.path))
                elif entry.is_dir():
                    waiting.append(Path(entry.path))
                elif entry.is_file() or not os.path.exists(entry.path):  # no pipes or devices
                    files.append(Path(entry.path))
            except OSError:  # a link to itself, or to where the user may not look
                files.append(Path(entry.path))
    return sorted(files)


def walk_bucket(folder: Any) -> list[Any]:
    """Lists a `bucket_path` as `walk` does a folder, in the same order, from one listing."""
    import fsspec

    system, root = fsspec.core.url_to_fs(str(folder))
    names = (PurePosixPath(name).relative_to(root) for name in system.find(root) if not name.endswith("/"))
    return [folder / str(name) for name in sorted(names) if name.parts and not any(p[0] == "." for p in name.parts)]
