"""Collections of images with random access: a folder, local or in a bucket, or a TensorFlow Datasets name."""

import contextlib
import re
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from mlic_jax import progress
from mlic_jax.errors import MlicError, first_line
from mlic_jax.images.reading import is_listed
from mlic_jax.storage.files import as_path, is_remote, walk, walk_bucket


class Source(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, index: int) -> bytes:
        """Returns an image file's bytes."""

    def name(self, index: int) -> str: ...


class File(NamedTuple):
    place: object  # the same by whatever link or path the file is reached
    size: int | None  # where that is known without a request for each file


class Folder:
    def __init__(self, folder: Path, paths: list[Path] | None = None) -> None:
        if not folder.is_dir():
            raise MlicError(f"{folder}: no such folder of images")
        self._folder = folder
        with progress.saying("listing images"):
            self._paths = paths or list(filter(is_listed, walk_bucket(folder) if is_remote(folder) else walk(folder)))
        if not self._paths:
            raise MlicError(f"{folder}: there are no images in this folder")

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, index: int) -> bytes:
        return self._paths[index].read_bytes()

    def name(self, index: int) -> str:
        return self._paths[index].relative_to(self._folder).as_posix()

    def files(self) -> list[File]:
        return list(map(_file, self._paths))


def _file(path: Path) -> File:
    if not is_remote(path):
        with contextlib.suppress(OSError):
            facts = path.stat()
            return File((facts.st_dev, facts.st_ino) if facts.st_ino else path.resolve(), facts.st_size)
    return File(str(path), None)


class Tfds:
    """NAME[:VERSION][:SPLIT], read without TensorFlow. No feature is decoded, so the image stays a file's bytes."""

    def __init__(self, name: str, splits: tuple[str, ...], data_dir: str | Path | None, may_prepare: bool) -> None:
        try:
            import tensorflow_datasets as tfds
            from tensorflow_datasets.proto import tf_example_pb2
        except ImportError as error:
            raise MlicError(f'tfds:{name} needs TensorFlow Datasets: pip install ".[tfds]" ({error})') from error
        self._name, self._parse = name, tf_example_pb2.Example.FromString
        name, _, split = name.partition(":")
        if re.fullmatch(r"[\d*]+(\.[\d*]+){2}", version := split.partition(":")[0]):
            name, split = f"{name}:{version}", split.partition(":")[2]
        remedy = (
            f"`tfds build {name} --file_format=array_record --data_dir=DIR` on one machine, and pass that --data-dir"
        )
        try:
            builder = tfds.builder(name, data_dir=as_path(data_dir) if data_dir else None)
            if not builder.is_prepared():
                if not may_prepare:
                    raise MlicError(f"it is not prepared, and every host would do so at once. First run {remedy}")
                builder.download_and_prepare(file_format="array_record")
            features = builder.info.features
            images = [key for key in features if isinstance(features[key], tfds.features.Image)]
            if not images:
                raise MlicError("it has no image feature")
            self._key = next((key for key in ("image", "hr") if key in images), images[0])
            split = split or next((s for s in splits if s in builder.info.splits), next(iter(builder.info.splits)))
            as_stored = tfds.decode.DeserializeMethod.RAW_BYTES  # its own parsing without decoding needs TensorFlow
            self._records: Any = builder.as_data_source(split, deserialize_method=as_stored)
        except NotImplementedError as error:
            raise MlicError(
                f"tfds:{name} is prepared in a format that cannot be read at random, such as TFRecord. "
                f"For ArrayRecord, with a new DIR run {remedy}"
            ) from error
        except ImportError as error:
            raise MlicError(
                f"tfds:{name} needs more to be prepared ({first_line(error)}). Where that is installed, run {remedy}"
            ) from error
        except Exception as error:  # TFDS has no common base class for its errors
            raise MlicError(f"tfds:{name} cannot be read: {first_line(error)}") from error

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> bytes:
        return self._parse(self._records[index]).features.feature[self._key].bytes_list.value[0]

    def name(self, index: int) -> str:
        return f"{self._name}[{index}]"


class Subset:
    def __init__(self, source: Source, indexes: list[int]) -> None:
        self.source = source
        self._indexes = indexes

    def __len__(self) -> int:
        return len(self._indexes)

    def __getitem__(self, index: int) -> bytes:
        return self.source[self._indexes[index]]

    def name(self, index: int) -> str:
        return self.source.name(self._indexes[index])


def open_source(
    name: str, splits: tuple[str, ...] = ("train",), data_dir: str | Path | None = None, may_prepare: bool = True
) -> Source:
    """Opens a source of images. `splits` are the TFDS splits to prefer, where the name gives none."""
    if name.startswith("tfds:"):
        return Tfds(name.removeprefix("tfds:"), splits, data_dir, may_prepare)
    return Folder(as_path(name))
