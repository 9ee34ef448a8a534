"""Where files are cached, and how they are written without ever being seen half done."""

import contextlib
import importlib.util
import os
import secrets
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

import platformdirs

from mlic_jax.errors import MlicError


def cache_folder() -> Path:
    """The user's cache, which may not exist or be writable."""
    return Path(os.environ.get("MLIC_CACHE_DIR") or platformdirs.user_cache_dir("mlic-jax"))


def bucket_path(url: str) -> Any:
    """A `gs://` address, with the methods of a `Path`."""
    if not url.startswith("gs://"):
        raise MlicError(f"{url}: only local paths and gs:// paths are supported")
    if not importlib.util.find_spec("gcsfs"):
        raise MlicError(f'{url}: a gs:// path needs pip install ".[gcs]"')
    import fsspec
    from etils import epath

    # gcsfs would remember each listing for ever, while TensorStore and other hosts change the bucket.
    fsspec.config.conf.setdefault("gcs", {}).setdefault("use_listings_cache", False)
    return epath.Path(url)


def is_remote(name: object) -> bool:
    return "://" in str(name)


def as_path(name: str | os.PathLike[str]) -> Any:
    """A local `Path`, or its like for a bucket."""
    return bucket_path(str(name)) if is_remote(name) else Path(name).expanduser()


def write_bytes(path: Any, data: bytes) -> None:
    """To what `as_path` gave. An object in a bucket appears whole or not at all."""
    if is_remote(path):
        path.write_bytes(data)
    else:
        write_atomically(path, data)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block ends well, and vanishes otherwise."""
    if path.is_dir():
        raise MlicError(f"{path} is a folder, so no file can be written under that name")
    if path.exists() and not path.is_file():  # /dev/null or a pipe must not be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    path = path.resolve()  # write through a symbolic link
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def walk(folder: Path) -> list[Path]:
    """The files below a folder in a fixed order, less hidden ones. Linked folders are visited once.

    A listing says which entries are plain files, so only links cost a call of their own.
    """
    files: list[Path] = []
    seen, waiting = set(), [folder]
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
                if entry.is_dir():
                    waiting.append(Path(entry.path))
                elif entry.is_file() or not os.path.exists(entry.path):  # no pipes or devices
                    files.append(Path(entry.path))
            except OSError:  # a link to itself, or to where the user may not look
                files.append(Path(entry.path))
    return sorted(files)


def walk_bucket(folder: Any) -> list[Any]:
    """`walk` for a `bucket_path`, in the same order, from one listing."""
    import fsspec

    system, root = fsspec.core.url_to_fs(str(folder))
    names = (PurePosixPath(name).relative_to(root) for name in system.find(root) if not name.endswith("/"))
    return [folder / str(name) for name in sorted(names) if name.parts and not any(p[0] == "." for p in name.parts)]
