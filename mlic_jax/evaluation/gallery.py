"""The pictures that were scored, as FOLDER/POINT/IMAGE.png. Tools such as FID take a folder at a time."""

import io
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image

from mlic_jax.data.sources import Source
from mlic_jax.errors import MlicError
from mlic_jax.storage.files import check_writable, walk, write_atomically


class Gallery:
    """A folder of decoded pictures. Without `replace`, it must start empty."""

    def __init__(self, folder: Path, source: Source, replace: bool) -> None:
        if folder.exists() and not folder.is_dir():
            raise MlicError(f"{folder} is not a folder")
        if folder.exists() and any(folder.iterdir()) and not replace:
            raise MlicError(f"{folder} is not empty; add -f to write into it")
        check_writable(folder / "any.png", replace=True)
        self.folder = folder
        self._replace = replace
        self._files = _file_names([source.name(i) for i in range(len(source))])

    def clear(self, points: Sequence[str]) -> None:
        """Empties these points' folders, so that they never hold pictures of two runs, even if this one is cut off.

        Only files that this run will write are deleted. If there is any other, it is refused.
        """
        names = set(self._files.values())
        folders = [folder for point in points if (folder := self.folder / point).exists()]
        for folder in folders:
            for path in walk(folder):
                if path.relative_to(folder).as_posix() not in names:
                    raise MlicError(
                        f"{path} is not of this set, and would be taken for one of its pictures; "
                        "move it away, or give --save-images another folder"
                    )
        for folder in folders if self._replace else ():
            for path in walk(folder):
                path.unlink(missing_ok=True)  # another host may be at it too

    def save(self, point: str, image: str, pixels: np.ndarray) -> None:
        Image.fromarray(pixels).save(buffer := io.BytesIO(), "png")
        write_atomically(self.folder / point / self._files[image], buffer.getvalue(), replace=self._replace)


def _file_names(images: list[str]) -> dict[str, str]:
    """Returns the images' names with .png for their endings. If two would then be one, all keep their endings too."""
    stems = [name.removesuffix(PurePosixPath(name).suffix) for name in images]
    distinct = len({stem.casefold() for stem in stems}) == len(images)
    return {name: f"{stem if distinct else name}.png" for name, stem in zip(images, stems, strict=True)}
