"""g_a and g_s around the latent codec: the steps that `encoder.py` chooses among, and the whole decoder."""

import functools

import numpy as np

from mlic_jax.bitstream import container
from mlic_jax.coding.tiled import TiledCoder
from mlic_jax.errors import BadFileError
from mlic_jax.images.picture import Picture
from mlic_jax.model.config import DEFAULT_QUALITY
from mlic_jax.runtime.transforms import TransformRunner
from mlic_jax.weights.tensors import Model, model_id


class PictureCoder:
    """For a model that has been checked. Its id covers the transforms too."""

    def __init__(self, model: Model, coder: str = "lax") -> None:
        self.latents = TiledCoder(model, coder)
        self.model, self.config = model, model.config
        self.g_a, self.g_s = TransformRunner("g_a", *model), TransformRunner("g_s", *model)

    @functools.cached_property
    def model_id(self) -> str:
        return model_id(self.model).hex()

    def decode_latents(self, file: container.File, bits: np.ndarray | None = None) -> np.ndarray:
        """ŷ. Each cell's bits are added to `bits`, if it is given."""
        if file.model.hex() != self.model_id and file.model != model_id(self.model, unread=True):
            raise BadFileError(
                f"the file needs model {file.model.hex()}, and this is model {self.model_id}; "
                "pass the model that wrote it (--model)"
            )
        if (file.quality is not None) != self.config.variable_rate:
            raise BadFileError("the file is malformed: its quality does not suit its model")
        return self.latents.decode(file.cells, file.tiles, bits)

    def colours(self, file: container.File, y_hat: np.ndarray, steady: bool = False) -> np.ndarray:
        """The file's grey or RGB pixels, at its depth. `steady` is as in `TransformRunner`."""
        quality, depth = DEFAULT_QUALITY if file.quality is None else file.quality, file.depth
        pixels = self.g_s(y_hat, quality, steady, deep=bool(depth))[: file.height, : file.width]
        if not (file.grey or file.neutral):
            return depth.from_unit(pixels) if depth else pixels
        if depth:
            grey = depth.from_unit(pixels.mean(axis=2))
        else:
            grey = ((pixels.sum(axis=2, dtype=np.uint16) + 1) // 3).astype(np.uint8)
        return grey if file.grey else grey[..., None].repeat(3, axis=2)

    def decode(self, data: bytes, bits: np.ndarray | None = None) -> Picture:
        if not isinstance(data, bytes | bytearray | memoryview):
            raise BadFileError(f"expected the bytes of a .mlic file, not {type(data).__name__}")
        file = container.unpack(bytes(data))
        alpha = container.unpack_alpha(file) if file.alpha else None
        pixels = self.colours(file, self.decode_latents(file, bits))
        pixels = np.require(pixels, requirements=["C", "W"]) if alpha is None else np.dstack([pixels, alpha])
        return Picture(pixels, file.profile, tags=file.tags, bits=file.bits)
