"""The pictures that were scored, as FOLDER/POINT/IMAGE.png. Tools such as LPIPS and FID take a folder at a time."""

import io
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image

from mlic_jax.data.sources import Source
from mlic_jax.storage.files import write_atomically


class Gallery:
    def __init__(self, folder: Path, source: Source, replace: bool) -> None:
        self._folder, self._replace = folder, replace
        self._files = _file_names([source.name(i) for i in range(len(source))])
        self._taken: set[str] = set()

    def saver(self, point: str) -> Callable[[str, np.ndarray], None]:
        """It takes an image's name and its pixels. Two models may have one name, so the second gets a number."""
        name, count = point, 1
        while name.casefold() in self._taken:
            count += 1
            name = f"{point}-{count}"
        self._taken.add(name.casefold())

        def save(image: str, pixels: np.ndarray) -> None:
            Image.fromarray(pixels).save(buffer := io.BytesIO(), "png")
            write_atomically(self._folder / name / self._files[image], buffer.getvalue(), replace=self._replace)

        return save


def _file_names(images: list[str]) -> dict[str, str]:
    """The images' own, with .png for their endings. If two would then be one, all keep their endings too."""
    stems = [name.removesuffix(PurePosixPath(name).suffix) for name in images]
    distinct = len({stem.casefold() for stem in stems}) == len(images)
    return {name: f"{stem if distinct else name}.png" for name, stem in zip(images, stems, strict=True)}
