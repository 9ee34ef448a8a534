"""g_a and g_s around the latent codec: the steps that `encoder.py` chooses among, and the whole decoder."""

import functools

import numpy as np

from mlic_jax.bitstream import container
from mlic_jax.coding import steps
from mlic_jax.coding.tiled import TiledCoder
from mlic_jax.engine.transforms import TransformRunner
from mlic_jax.errors import BadFileError
from mlic_jax.images.picture import Picture
from mlic_jax.model.config import DEFAULT_QUALITY
from mlic_jax.weights.store import EMBEDDED_MODELS, read_embedded
from mlic_jax.weights.tensors import Model, model_id


class Decoder:
    """From a file to a picture, for a model that has been checked."""

    def __init__(self, model: Model) -> None:
        self.model, self.config = model, model.config

    @functools.cached_property
    def model_id(self) -> str:
        return model_id(self.model).hex()

    def decoder_of(self, file: container.File) -> "Decoder":
        if file.model.hex() == self.model_id or file.model == model_id(self.model, unread=True):
            return self
        raise BadFileError(
            f"the file needs model {file.model.hex()}, and this is model {self.model_id}; "
            "pass the model that wrote it (--model)"
        )

    def synthesise(self, file: container.File, bits: np.ndarray | None) -> np.ndarray:
        """RGB as uint8, or for a deep file as floats from 0 to 1. A model that can adds each cell's bits to `bits`."""
        raise NotImplementedError

    def decode(self, data: bytes, bits: np.ndarray | None = None) -> Picture:
        if not isinstance(data, bytes | bytearray | memoryview):
            raise BadFileError(f"expected the bytes of a .mlic file, not {type(data).__name__}")
        decoder = self.decoder_of(file := container.unpack(bytes(data)))
        alpha = container.unpack_alpha(file) if file.alpha else None
        pixels = samples(file, decoder.synthesise(file, bits))
        pixels = np.require(pixels, requirements=["C", "W"]) if alpha is None else np.dstack([pixels, alpha])
        return Picture(pixels, file.profile, tags=file.tags, bits=file.bits)


def samples(file: container.File, rgb: np.ndarray) -> np.ndarray:
    """The file's grey or RGB pixels, at its depth."""
    depth = file.depth
    if not (file.grey or file.neutral):
        return depth.from_unit(rgb) if depth else rgb
    grey = (
        depth.from_unit(rgb.mean(axis=2)) if depth else ((rgb.sum(axis=2, dtype=np.uint16) + 1) // 3).astype(np.uint8)
    )
    return grey if file.grey else grey[..., None].repeat(3, axis=2)


class PictureCoder(Decoder):
    """MLIC++ on its integer path. Its id covers the transforms too."""

    def __init__(self, model: Model, coder: str = "lax") -> None:
        super().__init__(model)
        self.latents = TiledCoder(model, coder)
        self.g_a, self.g_s = TransformRunner("g_a", *model), TransformRunner("g_s", *model)
        self._embedded = functools.cache(lambda name: PictureCoder(read_embedded(name), coder))

    def decoder_of(self, file: container.File) -> Decoder:
        """Each embedded model reads the files of all."""
        names = {known.id: name for name, known in EMBEDDED_MODELS.items()}
        if file.model.hex() != self.model_id and {file.model.hex(), self.model_id} <= names.keys():
            return self._embedded(names[file.model.hex()])
        return super().decoder_of(file)

    def decode_latents(self, file: container.File, bits: np.ndarray | None = None) -> np.ndarray:
        """ŷ. Each cell's bits are added to `bits`, if it is given."""
        if (file.quality is not None) != self.config.variable_rate or "tiling" in file.chunks:
            raise BadFileError("the file is malformed: its quality or its tiles do not suit its model")
        return self.latents.decode(file.cells, file.tiles, bits)

    def rgb(self, file: container.File, y_hat: np.ndarray) -> np.ndarray:
        """It may change ŷ in place."""
        if uneven := steps.read(self.config, file):
            y_hat = uneven.apply(y_hat, 1)
        quality = DEFAULT_QUALITY if file.quality is None else file.quality
        return self.g_s(y_hat, quality, deep=bool(file.depth))[: file.height, : file.width]

    def synthesise(self, file: container.File, bits: np.ndarray | None) -> np.ndarray:
        return self.rgb(file, self.decode_latents(file, bits))
