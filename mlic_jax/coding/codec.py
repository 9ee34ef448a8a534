"""The public face of the picture codec."""

import copy
import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mlic_jax.coding.coders import coder_for
from mlic_jax.coding.decoder import decode
from mlic_jax.coding.encoder import encode
from mlic_jax.coding.many import Outcomes
from mlic_jax.coding.options import Options
from mlic_jax.coding.picture import PictureCoder
from mlic_jax.errors import MlicError
from mlic_jax.images import metadata
from mlic_jax.images.limits import check_size
from mlic_jax.images.losses import BIT_DEPTH, Harm
from mlic_jax.images.opened import from_pillow
from mlic_jax.images.picture import Picture
from mlic_jax.model.config import Params
from mlic_jax.model.schema import require
from mlic_jax.weights import tensors
from mlic_jax.weights.configs import as_config
from mlic_jax.weights.store import read_model


def load(model: str | Path | None = None, *, coder: str = "lax") -> "Codec":
    """Returns the codec for a model's weights.

        codec = mlic_jax.load()
        image = codec.decompress(codec.compress(image, quality=4))

    Args:
        model: a `.safetensors` file, a training folder, a PyTorch checkpoint, "hf://OWNER/REPO/FILE" or
            "compressai:NAME:Q". "embedded-2", which is the default, and "embedded-1" ship in the package. A training
            folder keeps a copy of any weights that write a file, and its codec reads the files of them all.
        coder: the range coder, "lax" or "tfc". Both write the same bytes.
    """
    codec = Codec.__new__(Codec)
    codec._start(*read_model(model), coder, model)
    return codec


class Codec:
    """A model, ready to write and read files. It may be shared between threads, and pickled.

        codec = mlic_jax.Codec(config, params)
        data = codec.compress(image)

    Changes to `codec.config` and `codec.params` are used from the next call on.

    Args:
        config: a `ModelConfig`, or an instance of a registered model.
        params: its weights, bare or as Flax's variables. They are checked and copied.
        coder: the range coder, "lax" or "tfc". Both write the same bytes.
        lambdas: what the model was trained for, in place of the config's: one λ, or those of qualities 1 and 6.
    """

    _exposed_params: Params | None  # the copy of the weights that the caller has seen, and may have changed

    def __init__(self, config: Any, params: Params, *, coder: str = "lax", lambdas: Any = None) -> None:
        self._start(as_config(config, lambdas), params, coder)

    def _start(self, config: Any, params: Params, coder: str, source: str | Path | None = None) -> None:
        self.config: Any = as_config(config)
        self._coder = coder_for(tensors.checked_model(self.config, params), coder, source=source)
        self._exposed_params = None

    @property
    def params(self) -> Params:
        if self._exposed_params is None:
            self._exposed_params = copy.deepcopy(self._coder.model.params)  # a copy of a read-only array can be written
        return self._exposed_params

    @params.setter
    def params(self, params: Params) -> None:
        """The weights, as a nested dictionary of NumPy arrays that may be changed in place."""
        self._start(self.config, params, self._coder.range_coder)

    def _current(self) -> PictureCoder:
        """Returns the coder for the config and the weights as they now are."""
        self.config = as_config(self.config)
        config, params = self._coder.model
        if self.config != config or (
            self._exposed_params is not None and not tensors.same(self._exposed_params, params)
        ):
            self._coder = coder_for(tensors.checked_model(self.config, self.params), self._coder.range_coder)
        return self._coder

    def __getstate__(self) -> dict[str, Any]:
        current = self._current()
        return {**current.model._asdict(), "coder": self._coder.range_coder, "source": current.source}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start(**state)

    @property
    def model_id(self) -> str:
        """The twelve hexadecimal digits that a file names the model by."""
        return self._current().model_id

    def compress(
        self,
        image: Any,
        quality: float | None = None,
        *,
        bpp: float | None = None,
        effort: int = 0,
        keep_metadata: bool = False,
        keep_depth: bool = False,
        psnr: float | None = None,
        tune: str = "psnr",
        roi: Any = None,
        texture: bool = False,
    ) -> bytes:
        """Returns the bytes of a `.mlic` file.

            data = codec.compress(Image.open("photo.png"), bpp=0.5)

        Args:
            image: a Pillow image, or a uint8 or uint16 array: H×W×3, H×W×4, H×W (grey) or H×W×2 (grey and alpha).
            quality: 0 to 10, perhaps fractional; 4 by default. A fixed-rate model takes none.
            bpp: in place of a quality, the most bits per pixel for the whole file. It comes within 3%.
            effort: 0 to 4. More spends encoder time on a better trade of size against error.
            keep_metadata: also stores a Pillow image's EXIF, XMP, print resolution and file time.
            keep_depth: codes a Pillow image of more than 8 bits a sample at its depth, as a uint16 array always is.
            psnr: in place of a quality, the PSNR in dB that the file must reach. It comes within 0.1 dB.
                A deep picture's peak is the range that its samples occupy.
            tune: "psnr", or "perceptual" to spend the bits where the eye sees errors. For the embedded models.
            roi: a mask of the image's size, which is brightest where the bits should go: a picture, or an array of
                booleans or of floats from 0 to 1. For the embedded models.
            texture: has the decoder put back texture like that which was lost. It is alike, and not the same.
        """
        options = Options(quality, bpp, effort, psnr, tune, _as_mask(roi), texture)
        return encode(self._current(), as_picture(image, keep_metadata, keep_depth), options)

    def decompress(self, data: bytes, *, texture: bool = True, synthesis: "Codec | None" = None) -> np.ndarray:
        """Returns the image, shaped as it was given: uint8, or if it is deep, uint16 in which white is 65,535.

        `texture=False` leaves out the noise of a file that was written with texture. `synthesis` is another codec with
        the same entropy model, such as one whose g_s was fine-tuned: its g_s then makes the picture.
        Raises `BadFileError`, a `ValueError`, on a bad file.
        """
        return _decoder(self._current(), texture, synthesis)(data)

    def compress_many(
        self, images: Iterable[Any], quality: float | None = None, *, return_errors: bool = False, **options: Any
    ) -> Iterator[Any]:
        """Compresses each image, lazily and in order, on every core and local device.

        The bytes are those of `compress`.

            for data in codec.compress_many(map(Image.open, paths), quality=4):
                ...

        Only a few images are under way at once. A bad one raises in its turn, and the iterator can then go on.

        Args:
            images: as `compress` takes them. Each is read before the next is asked for, so its memory may be reused.
            quality, options: as for `compress`.
            return_errors: yields a bad image's error in its place, and does not raise it.
        """
        given = inspect.signature(self.compress).bind(None, quality, **options)  # so that a bad option fails once, now
        given.apply_defaults()
        settings = given.arguments
        current = self._current()
        chosen = Options(**{name: settings[name] for name in Options._fields} | {"roi": _as_mask(settings["roi"])})
        chosen.check(current.config)
        current.keep_weights()

        def read(image: Any) -> Picture:
            picture = as_picture(image, settings["keep_metadata"], settings["keep_depth"])
            return picture._replace(pixels=picture.pixels.copy())

        return Outcomes(read, functools.partial(encode, current, options=chosen), images, return_errors)

    def decompress_many(
        self,
        files: Iterable[bytes],
        *,
        return_errors: bool = False,
        texture: bool = True,
        synthesis: "Codec | None" = None,
    ) -> Iterator[Any]:
        """Decompresses the bytes of each file, lazily and in order. The options are those of `decompress`.

            images = list(codec.decompress_many(path.read_bytes() for path in paths))

        As in `compress_many`, a bad file raises in its turn, or with `return_errors` its error is yielded.
        """
        return Outcomes(_own_bytes, _decoder(self._current(), texture, synthesis), files, return_errors)


def _own_bytes(data: Any) -> Any:
    return bytes(data) if isinstance(data, bytearray | memoryview) else data


def _decoder(coder: PictureCoder, texture: bool, synthesis: Codec | None) -> Callable[[bytes], np.ndarray]:
    require(isinstance(texture, bool | np.bool_), "texture", "True or False", texture)
    require(isinstance(synthesis, Codec | None), "synthesis", "a Codec, as from mlic_jax.load", synthesis)
    other = synthesis._current() if synthesis else None

    def pixels(data: bytes) -> np.ndarray:
        picture = decode(coder, data, texture, other)
        return picture.at_depth(8 * picture.pixels.itemsize).pixels

    return pixels


def _as_mask(roi: Any) -> Picture | None:
    if roi is None:
        return None
    if isinstance(roi, Image.Image):
        return from_pillow(roi, keep_depth=True)  # or labels of 0 and 1 in 16 bits would all become 0
    mask = np.asarray(roi)
    if mask.dtype.kind in "bfi" and mask.size and 0 <= mask.min() <= mask.max() <= 1:
        mask = np.rint(mask / np.float32(mask.max() or 1) * 255).astype(np.uint8)
    try:
        return as_picture(mask.copy() if hasattr(roi, "__array__") else roi, False, False)
    except MlicError:
        raise MlicError(
            "roi must be a Pillow image, or an H×W array of uint8, of booleans or of numbers from 0 to 1"
        ) from None


def as_picture(image: Any, keep_metadata: bool, keep_depth: bool) -> Picture:
    if isinstance(image, Image.Image):
        name, image = getattr(image, "filename", ""), from_pillow(image, keep_depth)
        image = metadata.with_time_of(image, Path(os.fsdecode(name))) if name else image
        if lost := [str(loss) for loss in image.dropped if loss.harm is not Harm.NOTES]:
            remedy = "; keep_depth=True keeps the bit depth" if BIT_DEPTH in image.dropped and not keep_depth else ""
            warnings.warn(f"dropped {', '.join(lost)}{remedy}", stacklevel=3)
    if isinstance(image, Picture):
        return image if keep_metadata else metadata.stripped(image)
    expected = "expected a uint8 or uint16 array of H×W×3, H×W×4 or H×W, or a Pillow image"
    if not hasattr(image, "__array__"):
        raise MlicError(f"{expected}, not {type(image).__name__}")
    pixels = np.asarray(image)
    if pixels.dtype.kind != "u" or pixels.itemsize > 2:
        hint = "; for floats in [0, 1], pass (x * 255).round().astype('uint8')" if pixels.dtype.kind == "f" else ""
        raise MlicError(f"{expected}, not {pixels.dtype}{hint}")
    if pixels.size == 0:
        raise MlicError(f"{expected}, not an empty array of shape {pixels.shape}")
    if pixels.ndim != 2 and not (pixels.ndim == 3 and pixels.shape[2] <= 4):
        hint = "; channels must come last: x.transpose(1, 2, 0)" if pixels.ndim == 3 and len(pixels) <= 4 else ""
        raise MlicError(f"{expected}, not shape {pixels.shape}{hint}")
    check_size(pixels.shape[1], pixels.shape[0])
    return Picture(pixels.astype(pixels.dtype.newbyteorder("="), copy=False), bits=8 * pixels.itemsize)
