"""One tile of y, to a stream and back.

The stream holds z, then each slice's anchors and non-anchors. Within each, positions go row by row
and channels run fastest.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mlic_jax.coding.container import Tile
from mlic_jax.coding.engine import Engine, dequantize
from mlic_jax.coding.range_coder import Reader
from mlic_jax.coding.tables import SCALE_COUNT, Tables, scale_indexes
from mlic_jax.errors import BadFileError, MlicError
from mlic_jax.model.config import HYPER_CELL
from mlic_jax.model.entropy import Prediction, rebuild
from mlic_jax.ops import checkerboard, exact

LARGEST_LATENT = 32_000  # a little inside the range of the fixed-point numbers


class Coder(Protocol):
    tables: Tables

    def encode(self, indexes: np.ndarray, values: np.ndarray) -> bytes: ...

    def reader(self, stream: bytes) -> Reader: ...


class _Pass(NamedTuple):
    """The symbols to be coded next, as [positions, channels]."""

    rows: np.ndarray
    columns: np.ndarray
    channels: slice
    indexes: np.ndarray
    means: np.ndarray  # in fixed point


def _rebuild(
    engine: Engine, extent: tuple[int, int], z_symbols: np.ndarray, symbols_of: Callable[[_Pass], np.ndarray]
) -> tuple[np.ndarray, int]:
    """ŷ as floats, and a check on its exact value."""

    def quantize(index: int, half: int, prediction: Prediction) -> np.ndarray:
        rows, columns = np.nonzero(checkerboard.mask(*extent, half)[..., 0])
        scales, means = (np.asarray(part)[0, rows, columns // 2] for part in prediction)
        symbols = symbols_of(_Pass(rows, columns, engine.config.channels_of(index), scale_indexes(scales), means))
        rounded = np.zeros(prediction.mean.shape, np.int32)
        rounded[0, rows, columns // 2] = dequantize(symbols, means)
        return rounded

    slices, _ = rebuild(engine.steps(extent), engine.hyper(z_symbols), quantize)  # type: ignore[arg-type]
    y_hat = np.concatenate([np.asarray(part)[0, : extent[0], : extent[1]] for part in slices], axis=-1)
    check = zlib.crc32(np.ascontiguousarray(y_hat, "<i4").data) & 0xFFFF
    return y_hat.astype(np.float32) * np.float32(1 / exact.ONE), check


def _z_indexes(engine: Engine, extent: tuple[int, int]) -> np.ndarray:
    shape = (*(-(-side // HYPER_CELL) for side in extent), engine.config.channels)
    return np.broadcast_to(SCALE_COUNT + np.arange(shape[2], dtype=np.int32), shape)


def _check_range(y: np.ndarray) -> None:
    if not -LARGEST_LATENT <= y.min() <= y.max() <= LARGEST_LATENT:
        raise MlicError(
            f"the model's latents for this image are NaN or past ±{LARGEST_LATENT:,}; are its weights sound?"
        )


def z_symbols_of(engine: Engine, y: np.ndarray) -> np.ndarray:
    _check_range(y)
    z = np.nan_to_num(engine.side_information(y))
    return np.rint(z.clip(-LARGEST_LATENT, LARGEST_LATENT)).astype(np.int32)


def _round(tables: Tables, indexes: np.ndarray, offsets: np.ndarray, dead_zone: float) -> np.ndarray:
    """Each threshold of rounding moves away from zero by `dead_zone` for every bit that the smaller symbol saves."""
    symbols = np.rint(offsets).astype(np.int32)
    if dead_zone:
        some = np.nonzero(symbols)
        nearest, smaller = symbols[some], symbols[some] - np.sign(symbols[some])
        saved = tables.bits(indexes[some], nearest) - tables.bits(indexes[some], smaller)
        symbols[some] = np.where(np.abs(offsets[some] - smaller) < 0.5 + dead_zone * saved, smaller, nearest)
    return symbols


def encode(
    engine: Engine, coder: Coder, y: np.ndarray, z_symbols: np.ndarray, dead_zone: float = 0
) -> tuple[Tile, np.ndarray]:
    """The coded tile and its ŷ."""
    _check_range(y)
    extent = y.shape[0], y.shape[1]
    indexes, values = [_z_indexes(engine, extent).ravel()], [z_symbols.ravel()]

    def round_and_record(now: _Pass) -> np.ndarray:
        offsets = y[now.rows, now.columns, now.channels] - now.means.astype(np.float32) * np.float32(1 / exact.ONE)
        symbols = _round(coder.tables, now.indexes, offsets, dead_zone)
        indexes.append(now.indexes.ravel())
        values.append(symbols.ravel())
        return symbols

    y_hat, check = _rebuild(engine, extent, z_symbols, round_and_record)
    return Tile(check, coder.encode(np.concatenate(indexes), np.concatenate(values))), y_hat


def decode(
    engine: Engine, coder: Coder, tile: Tile, extent: tuple[int, int], tally: np.ndarray | None = None
) -> np.ndarray:
    """ŷ. Each position's bits for y are added to `tally` [h, w]."""
    read, z_indexes = coder.reader(tile.stream), _z_indexes(engine, extent)

    def from_stream(now: _Pass) -> np.ndarray:
        symbols = read(now.indexes.ravel())
        if tally is not None:
            bits = coder.tables.bits(now.indexes.ravel(), symbols)
            tally[now.rows, now.columns] += bits.reshape(now.indexes.shape).sum(axis=1)
        return symbols.reshape(now.indexes.shape)

    y_hat, check = _rebuild(engine, extent, read(z_indexes.ravel()).reshape(z_indexes.shape), from_stream)
    if check != tile.check:
        raise BadFileError(
            "the decoded latents are not those that were encoded: the file was altered, "
            "or integer arithmetic is faulty on this backend or the encoder's (try JAX_PLATFORMS=cpu)"
        )
    return y_hat
