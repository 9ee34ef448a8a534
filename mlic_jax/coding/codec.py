"""Pictures to bytes and back."""

import functools
import math
import numbers
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mlic_jax import progress
from mlic_jax.coding import container, pieces, search, tile
from mlic_jax.coding.engine import Engine
from mlic_jax.coding.range_coder import LaxCoder
from mlic_jax.coding.tables import model_tables
from mlic_jax.coding.tfc import TfcCoder
from mlic_jax.data import metadata
from mlic_jax.data.images import from_pillow
from mlic_jax.data.picture import BIT_DEPTH, FRAMES, Picture
from mlic_jax.errors import BadFileError, MlicError
from mlic_jax.limits import MAX_TAG_BYTES, check_size
from mlic_jax.model.config import DEFAULT_QUALITY, HIGHEST_QUALITY, LOWEST_QUALITY, ModelConfig
from mlic_jax.model.layers import Params
from mlic_jax.schema import require
from mlic_jax.weights.store import Model, model_id, read_model

_CODERS: dict[str, Callable[..., tile.Coder]] = {"lax": LaxCoder, "tfc": TfcCoder}


def load(model: str | Path | None = None, *, coder: str = "lax") -> "Codec":
    """The codec for a `.safetensors` file, a training folder or the authors' checkpoint, or the embedded model."""
    return Codec(*read_model(model), coder=coder)


class Codec:
    """A model, ready to write and read files. It may be shared between threads.

    `config` and `params` are what `MLIC` takes. `coder` is "lax" or "tfc"; both write the same bytes.
    """

    def __init__(self, config: ModelConfig, params: Params, *, coder: str = "lax") -> None:
        require(coder in _CODERS, "coder", '"lax" or "tfc"', coder)
        self.config, self.params = config, params
        self._coder = _CODERS[coder](model_tables(config.distribution, params["prior"]))

    @functools.cached_property
    def model_id(self) -> str:
        """What a file names the model by."""
        return model_id(Model(self.config, self.params)).hex()

    @functools.cached_property
    def _engine(self) -> Engine:
        return Engine(Model(self.config, self.params))

    def compress(
        self,
        image: Any,
        quality: float | None = None,
        *,
        bpp: float | None = None,
        effort: int = 0,
        keep_metadata: bool = False,
    ) -> bytes:
        """The bytes of a `.mlic` file.

        Args:
            image: a Pillow image, or a uint8 array: H×W×3, H×W×4, H×W (grey) or H×W×2 (grey and alpha).
            quality: 1 to 6, perhaps fractional; 4 by default. A fixed-rate model takes none.
            bpp: in place of a quality, the most bits per pixel for the whole file. It comes within 3%.
            effort: 0 to 3. More spends encoder time on a better trade of size against error.
            keep_metadata: also stores a Pillow image's EXIF, XMP, print resolution and file time.
        """
        check_options(self.config, quality, bpp, effort)
        picture = as_picture(image, keep_metadata)
        rgb, (height, width) = picture.rgb(), picture.pixels.shape[:2]
        alpha = b"" if picture.alpha is None else container.pack_alpha(picture.alpha)
        model = bytes.fromhex(self.model_id)
        file = container.File(model, width, height, None, picture.grey, alpha, picture.profile, tags=picture.tags)

        def at(quality: float, methods: Sequence[search.Method]) -> tuple[search.Method, bytes]:
            quality = round(float(quality) * container.QUALITY_STEPS) / container.QUALITY_STEPS
            best, tiles = search.best_tiles(self._engine, self._coder, rgb, quality, methods)
            stored = quality if self.config.variable_rate else None
            return best, container.pack(file._replace(quality=stored, tiles=tiles))

        if bpp is None:
            return at(quality or DEFAULT_QUALITY, search.EFFORTS[effort])[1]
        files = search.to_size(at, float(bpp), width * height, effort)
        if len(files) == 1:
            return files[0]
        return min(files, key=lambda data: search.distortion(self.config.metric, rgb, decode(self, data).rgb()))

    def decompress(self, data: bytes) -> np.ndarray:
        """The uint8 image, shaped as it was given. Raises `BadFileError`, a `ValueError`, on a bad file."""
        return decode(self, data).pixels


def decode_latents(codec: Codec, file: container.File, bits: np.ndarray | None = None) -> np.ndarray:
    """ŷ. Each cell's bits are added to `bits`, if it is given."""
    if file.model.hex() != codec.model_id:
        raise BadFileError(
            f"the file needs model {file.model.hex()}, and this is model {codec.model_id}; "
            "pass the model that wrote it (--model)"
        )
    if (file.quality is not None) != codec.config.variable_rate:
        raise BadFileError("the file is malformed: its quality does not suit its model")
    y_hat = None
    for box, coded in progress.track(list(zip(file.boxes, file.tiles, strict=True)), "decoding", "tile"):
        tally = None if bits is None else bits[box]
        part = tile.decode(codec._engine, codec._coder, coded, pieces.extent_of(box), tally)
        if y_hat is None:  # only once a tile has passed its check
            y_hat = np.empty((*file.cells, part.shape[2]), np.float32)
        y_hat[box] = part
    assert y_hat is not None
    return y_hat


def decode(codec: Codec, data: bytes, bits: np.ndarray | None = None) -> Picture:
    """`Codec.decompress`, with the profile and the tags."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise BadFileError(f"expected the bytes of a .mlic file, not {type(data).__name__}")
    file = container.unpack(bytes(data))
    alpha = container.unpack_alpha(file) if file.alpha else None
    pixels = codec._engine.synthesise(decode_latents(codec, file, bits), file.quality or DEFAULT_QUALITY)
    pixels = pixels[: file.height, : file.width]
    if file.grey:
        pixels = ((pixels.sum(axis=2, dtype=np.uint16) + 1) // 3).astype(np.uint8)
    pixels = np.require(pixels, requirements=["C", "W"]) if alpha is None else np.dstack([pixels, alpha])
    return Picture(pixels, file.profile, tags=file.tags)


def check_options(config: ModelConfig, quality: Any, bpp: Any, effort: Any) -> None:
    if quality is not None and bpp is not None:
        raise MlicError("give a quality or a bpp target, not both")
    if not config.variable_rate and (quality is not None or bpp is not None):
        raise MlicError("this model has one fixed rate, so it takes no quality or bpp target")
    if quality is not None:
        within = isinstance(quality, numbers.Real) and LOWEST_QUALITY <= float(quality) <= HIGHEST_QUALITY
        require(within, "quality", f"a number from {LOWEST_QUALITY} to {HIGHEST_QUALITY}", quality)
    if bpp is not None:
        require(isinstance(bpp, numbers.Real) and 0 < float(bpp) < math.inf, "bpp", "a positive number", bpp)
    require(isinstance(effort, numbers.Integral) and 0 <= int(effort) <= 3, "effort", "0, 1, 2 or 3", effort)


def as_picture(image: Any, keep_metadata: bool) -> Picture:
    if isinstance(image, Image.Image):
        name, image = getattr(image, "filename", ""), from_pillow(image)
        image = metadata.with_time_of(image, Path(os.fsdecode(name))) if name else image
        if lost := [what for what in image.dropped if what.startswith((BIT_DEPTH, FRAMES, "band", "float", "an ICC"))]:
            warnings.warn(f"dropped {', '.join(lost)}", stacklevel=3)
    if isinstance(image, Picture):
        if max(map(len, (image.profile, *image.tags.values()))) > MAX_TAG_BYTES:
            raise MlicError(f"the ICC profile, EXIF or XMP is past the limit of {MAX_TAG_BYTES >> 20} MB")
        return image if keep_metadata else metadata.stripped(image)
    expected = "expected a uint8 array of H×W×3, H×W×4 or H×W, or a Pillow image"
    if not hasattr(image, "__array__"):
        raise MlicError(f"{expected}, not {type(image).__name__}")
    pixels = np.asarray(image)
    if pixels.dtype != np.uint8:
        hint = "; for floats in [0, 1], pass (x * 255).round().astype('uint8')" * (pixels.dtype.kind == "f")
        raise MlicError(f"{expected}, not {pixels.dtype}{hint}")
    if pixels.size == 0:
        raise MlicError(f"{expected}, not an empty array of shape {pixels.shape}")
    if pixels.ndim != 2 and not (pixels.ndim == 3 and pixels.shape[2] <= 4):
        hint = "; channels must come last: x.transpose(1, 2, 0)" * (pixels.ndim == 3 and len(pixels) <= 4)
        raise MlicError(f"{expected}, not shape {pixels.shape}{hint}")
    check_size(pixels.shape[1], pixels.shape[0])
    return Picture(pixels)
