"""Kodak, Tecnick and CLIC: fetched once, and checked every time, since a score means nothing on an altered set."""

import contextlib
import dataclasses
import hashlib
import json
import zipfile
import zlib
from pathlib import Path, PurePosixPath

import numpy as np

from mlic_jax import progress
from mlic_jax.data.download import download
from mlic_jax.data.sources import Folder, Source, Subset, open_source
from mlic_jax.data.survey import survey
from mlic_jax.errors import MlicError
from mlic_jax.images.reading import read_picture
from mlic_jax.storage.files import as_path, cache_folder, is_remote, write_atomically
from mlic_jax.storage.locks import Lock

KODAK_URLS = (
    "https://r0k.us/graphics/kodak/kodak/kodim{}.png",
    "https://raw.githubusercontent.com/MohamedBakrAli/Kodak-Lossless-True-Color-Image-Suite/master/PhotoCD_PCD0992/{}.png",
)
# Of the pixels, because mirrors re-encode the PNGs.
_KODAK_DIGESTS = """
    f3f0309aa82da628 efb3a142b9fd1213 f382c9f19db1032d e8bc6d66578eedbe e0ca3db383cb31b2 59d983a73c75219e
    913a2babd7ba1bc8 787d712e7dd5332b 711cfad450f4c003 8536a6eff5385ff1 a63d9315d4c9fbde dfd9eff8cb44974b
    fa612a130b13e5a2 88dc670efb9ef12a 55e07516f03ccc4c 46f26938118cc230 b59939091397b954 6cfe860b5f410d67
    be1ad9833b5eb9da 65a7dc4950dffc7b cb12e2a4186d58f1 7aa6307b6d32ebda 84278e4abfd7eb4a 3fa80499f14cf6d9
"""
KODAK = {f"kodim{i:02}.png": digest for i, digest in enumerate(_KODAK_DIGESTS.split(), 1)}
_MANIFEST = ".digests.json"
_LARGEST_MEMBER = 64 << 20


@dataclasses.dataclass(frozen=True)
class Archive:
    url: str
    count: int
    folder: str = ""  # of the images, within the archive
    sha256: str = ""  # where one is known
    side: int = 0  # where all the images are one square size


ARCHIVES = {
    "tecnick": Archive(
        "https://sourceforge.net/projects/testimages/files/OLD/OLD_SAMPLING/testimages.zip",
        count=100,
        folder="RGB_OR_1200x1200",
        side=1200,
    ),
    "clic": Archive(
        "https://data.vision.ee.ethz.ch/cvl/clic/professional_valid_2020.zip",
        count=41,
        sha256="00be38092ade2ab5163b65f7f6523d46c7bca147007f559adbb02c0afc236b7d",
    ),
}


def pixel_digest(pixels: np.ndarray) -> str:
    return hashlib.sha256(repr(pixels.shape).encode() + pixels.tobytes()).hexdigest()[:16]


def is_named(name: str) -> bool:
    """Returns whether this is a standard set's name, and not a folder."""
    return name == "kodak" or name in ARCHIVES or name.startswith("tfds:")


def local_folder(name: str, data_dir: str | Path | None) -> Path | None:
    """Returns where a set's files lie, if they are files on this machine."""
    if name.startswith("tfds:"):
        return None
    folder = _home(name, data_dir) if is_named(name) else as_path(name)
    return None if is_remote(folder) else folder


def _home(name: str, data_dir: str | Path | None) -> Path:
    return as_path(data_dir or cache_folder() / "datasets") / name


def open_dataset(name: str, data_dir: str | Path | None, may_prepare: bool = True) -> tuple[str, Source]:
    """Returns the name to report, and the images. Only a verified set gets a standard name.

    `may_prepare` is false where several hosts might fetch into one folder at once.
    """
    if name != "kodak" and name not in ARCHIVES:
        source = _usable(open_source(name, ("test", "validation"), data_dir, may_prepare), name)
        return (name if name.startswith("tfds:") else f"{name.rstrip('/')}/"), source
    folder = _home(name, data_dir)
    if (is_remote(folder) or not may_prepare) and not (folder.exists() and any(folder.iterdir())):
        raise MlicError(
            f"{name} is not in {folder}, and is not fetched into a bucket or by several hosts. "
            "Run this once on one machine with a local --data-dir, and copy that folder there"
        )
    if name == "kodak":
        return name, _kodak(folder)
    archive = ARCHIVES[name]
    manifest = folder / _MANIFEST
    # An empty manifest marks an unpacking that was cut off.
    if not (folder.exists() and any(folder.iterdir())) or (manifest.exists() and not manifest.read_bytes()):
        with _fetching(folder):
            _unpack(archive, folder)
    if manifest.exists():
        return name, _verified(folder, _listed(manifest, archive))
    source = Folder(folder)
    _check_layout(archive, folder, [read_picture(source[i]).pixels.shape[:2] for i in range(len(source))])
    return f"{name} (unverified)", source


def _listed(manifest: Path, archive: Archive) -> dict[str, str]:
    """Returns the digests that were taken as it was unpacked. Those of another set do not vouch for this one."""
    try:
        digests = dict(json.loads(manifest.read_text()))
    except (ValueError, TypeError):
        digests = {}
    if len(digests) != archive.count:
        raise MlicError(
            f"{manifest} does not list the {archive.count} images of {manifest.parent.name}. "
            f"Remove the folder to fetch it again, or score it as it is with --dataset {manifest.parent}"
        )
    return digests


def _usable(source: Source, name: str) -> Source:
    usable, warning = survey(source, range(len(source)))
    if not usable:
        raise MlicError(f"{name}: {warning}")
    if warning:
        progress.say(f"mlic: warning: {name}: {warning}", error=True)
    return Subset(source, usable)


def _fetch(url: str, path: Path, by_hand: str) -> None:
    try:
        download(url, path)
    except OSError as error:
        raise MlicError(
            f"could not download {url} ({getattr(error, 'reason', error)}). Run again to carry on, "
            f"or fetch the set elsewhere and put {by_hand}"
        ) from error


def _verified(folder: Path, digests: dict[str, str]) -> Source:
    for name, digest in digests.items():
        try:
            if pixel_digest(read_picture((folder / name).read_bytes()).rgb()) != digest:
                raise MlicError("its pixels are not the original's")
        except (MlicError, OSError) as error:
            raise MlicError(
                f"the {folder.name} set is incomplete or altered at {folder / name}: {error}. "
                f"Remove the folder to fetch it again, or score it as it is with --dataset {folder}"
            ) from error
    return Folder(folder, [folder / name for name in digests])


def _fetching(folder: Path) -> contextlib.AbstractContextManager[Lock]:
    """Holds a lock, since two processes would otherwise append to one partial download."""
    busy = f"another process is fetching {folder}; run this again once it is done"
    return contextlib.closing(Lock(folder.with_name(f".{folder.name}.lock"), busy))


def _kodak(folder: Path) -> Source:
    if missing := [name for name in KODAK if not is_remote(folder) and not (folder / name).exists()]:
        with _fetching(folder):
            _fetch_kodak(folder, missing)
    return _verified(folder, KODAK)


def _fetch_kodak(folder: Path, missing: list[str]) -> None:
    urls = [*KODAK_URLS]
    for name in progress.track(missing, "kodak", "image"):
        failures = []
        while not (folder / name).exists():
            try:
                _kodak_image(urls[0].format(name[5:7]), folder, name)
            except MlicError as error:
                failures.append(error)
                if len(failures) == len(urls):
                    raise failures[0] from None
                urls.append(urls.pop(0))  # later images start with the address that worked


def _kodak_image(url: str, folder: Path, name: str) -> None:
    # Mirrors encode the same pixels differently, so a part from one is never continued from another.
    path = folder / f".{name}.{hashlib.sha256(url.encode()).hexdigest()[:8]}"
    _fetch(url, path, f"{min(KODAK)} to {max(KODAK)} in {folder}")
    try:
        _verified(folder, {path.name: KODAK[name]})
        path.replace(folder / name)
    except MlicError:
        path.unlink()
        raise MlicError(f"{url} is not the Kodak image; put the real one in {folder}") from None


def _check_layout(archive: Archive, where: Path, shapes: list[tuple[int, ...]]) -> None:
    if len(shapes) != archive.count:
        raise MlicError(f"{where} has {len(shapes)} of the set's images, not {archive.count}")
    if archive.side and set(shapes) != {(archive.side, archive.side)}:
        raise MlicError(f"{where} has images that are not {archive.side}×{archive.side}")


def _unpack(archive: Archive, folder: Path) -> None:
    path = folder.parent / archive.url.rpartition("/")[2]
    downloaded = not path.exists()
    if downloaded:
        _fetch(archive.url, path, f"this file at {path}")
    try:
        with open(path, "rb") as file:
            if archive.sha256 and hashlib.file_digest(file, "sha256").hexdigest() != archive.sha256:
                raise MlicError("its SHA-256 is wrong")
        write_atomically(folder / _MANIFEST, b"")
        digests, shapes = {}, []
        with zipfile.ZipFile(path) as members:
            for member in sorted(members.infolist(), key=lambda member: member.filename):
                # Only the last part of a name is used, so nothing can land outside the folder.
                *parents, name = PurePosixPath("/", member.filename.replace("\\", "/")).parts
                wanted = name.lower().endswith(".png") and not name.startswith(".") and ":" not in name
                if wanted and archive.folder in ("", *parents) and member.file_size <= _LARGEST_MEMBER:
                    pixels = read_picture(data := members.read(member)).rgb()
                    write_atomically(folder / name, data)
                    digests[name] = pixel_digest(pixels)
                    shapes.append(pixels.shape[:2])
        _check_layout(archive, path, shapes[: len(digests)])
    except (MlicError, zipfile.BadZipFile, zlib.error) as error:
        if downloaded:
            path.unlink()
        raise MlicError(f"{path} is not the {folder.name} archive ({error}); put the real one there") from error
    write_atomically(folder / _MANIFEST, json.dumps(digests).encode())
    if downloaded:
        with contextlib.suppress(OSError):
            path.unlink()
