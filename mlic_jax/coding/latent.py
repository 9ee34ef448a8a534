"""`LatentCodec`: any latent to bytes and back, through MEM++'s integer path."""

import functools
import struct
from typing import Any

import numpy as np

from mlic_jax.bitstream import container
from mlic_jax.bitstream.container import Tile
from mlic_jax.coding.entropy import EntropyCoder
from mlic_jax.embedded import EMBEDDED_MODELS
from mlic_jax.engine import boxes
from mlic_jax.engine.runner import Runner
from mlic_jax.errors import BadFileError, MlicError
from mlic_jax.model.config import ModelConfig, Params
from mlic_jax.runtime import float_mode, forks
from mlic_jax.weights.store import read_embedded
from mlic_jax.weights.tensors import checked_entropy_model, model_id

_MAGIC, _VERSION = b"MLAT", 1
_HEADER = struct.Struct(">4sB6sII")  # magic, version, model, height, width
_MAX_POSITIONS = 1 << 22


class LatentCodec:
    """The real bitstream of an `EntropyModel`. Every machine decodes the same ŷ, bit for bit.

        coder = LatentCodec(config, params)
        data = coder.compress(y)  # float [h, w, M]
        y_hat = coder.decompress(data)

    `params` are an `EntropyModel`'s, or a whole `MLIC`'s. They are copied, so make a new codec for new weights.
    It may be shared between threads, and pickled.
    """

    @float_mode.standard()
    def __init__(self, config: ModelConfig, params: Params) -> None:
        self._model = checked_entropy_model(config, params)
        self._entropy = EntropyCoder(Runner(*self._model), self._model.params["prior"])

    def __reduce__(self) -> tuple[Any, ...]:
        return LatentCodec, tuple(self._model)

    @forks.cached_property
    def _id(self) -> bytes:
        return model_id(self._model)

    @float_mode.standard()
    def compress(self, y: Any, *, return_output: bool = False) -> Any:
        """Returns the bytes for y, which is float [h, w, M], within ±32,000 and of up to 2²² positions.

        With `return_output`, the result is the bytes and ŷ.
        """
        y, channels = np.asarray(y), self._model.config.latent_channels
        if y.ndim != 3 or y.shape[2] != channels or "float" not in y.dtype.name:
            hint = "; pass one latent at a time, such as y[0]" if y.ndim == 4 else ""
            raise MlicError(f"expected a float latent [height, width, {channels}], not {y.dtype} {y.shape}{hint}")
        _check_size(y.shape[0], y.shape[1], MlicError)
        with np.errstate(over="ignore"):
            y = y.astype(np.float32, copy=False)
        y_hat = np.empty(y.shape, np.float32) if return_output else None
        tiles = self._entropy.encode(y, self._entropy.z_symbols(y), y_hat)
        header = _HEADER.pack(_MAGIC, _VERSION, self._id, *y.shape[:2])
        data = container.seal(header + container.join([tile.to_bytes() for tile in tiles]))
        return (data, y_hat) if return_output else data

    @float_mode.standard()
    def decompress(self, data: bytes) -> np.ndarray:
        """Returns ŷ, as float32 [h, w, M]. Raises `BadFileError` on damaged bytes, or those of another model."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise BadFileError(f"expected the bytes from LatentCodec.compress, not {type(data).__name__}")
        if not _MAGIC.startswith(start := bytes(data[:4])):
            hint = "; this is a .mlic picture, which Codec reads" if start == container.MAGIC else ""
            raise BadFileError(f"these bytes are not from LatentCodec.compress{hint}")
        body = container.unseal(bytes(data), _HEADER.size)
        _, version, model, height, width = _HEADER.unpack_from(body)
        if version != _VERSION:
            raise BadFileError(f"these bytes are in version {version} of the format; upgrade mlic-jax")
        if model != self._id and model != model_id(self._model, with_unused=True):
            if {model, self._id} <= _embedded().keys():  # each embedded model reads the bytes of all
                return _embedded()[model].decompress(data)
            raise BadFileError(f"these bytes need entropy model {model.hex()}, and this is model {self._id.hex()}")
        _check_size(height, width, BadFileError)
        parts = container.split(body[_HEADER.size :], len(boxes.tiles(height, width)))
        return self._entropy.decode((height, width), [Tile.from_bytes(part) for part in parts])


@functools.cache
def _embedded() -> dict[bytes, LatentCodec]:
    codecs = (LatentCodec(*read_embedded(name)) for name in EMBEDDED_MODELS)  # type: ignore[arg-type]
    return {codec._id: codec for codec in codecs}


def _check_size(height: int, width: int, error: type[MlicError]) -> None:
    if not 0 < height * width <= _MAX_POSITIONS:
        raise error(f"a latent must have from 1 to {_MAX_POSITIONS:,} positions, not {height}×{width}")
