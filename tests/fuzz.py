"""Mutates sound files at random. Anything but a clean result or a quick MlicError is a fault.

python -m tests.fuzz container|signal|stream|tile|chunks|checkpoint SECONDS
"""

import contextlib
import functools
import io
import random
import resource
import sys
import time
import zipfile
import zlib

import numpy as np

import mlic_jax
from mlic_jax.bitstream import container
from mlic_jax.bitstream.coders import range_coder
from mlic_jax.coding import step_sizes
from mlic_jax.coding.texture import chunk, noise
from mlic_jax.derived import binarization, file_format
from mlic_jax.errors import MlicError
from mlic_jax.images import colour, metadata, outliers, tags
from mlic_jax.images.depth import Depth
from mlic_jax.model.config import ModelConfig
from mlic_jax.weights.torch_reader import read_state_dict
from tests.helpers import ROOT

_codec = functools.cache(mlic_jax.load)
_LAPPED = ModelConfig(transforms="lapped", slices=(3, 13), residual_prediction=False)


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, source = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        piece = rng.choice([rng.randbytes(1), b"\0", b"\xff" * 4, b"\xff\xff\xff\x7f", data[source : source + 12], b""])
        data[at : at + rng.choice([len(piece), len(piece), 0, 1, 30])] = piece
    return bytes(data)


def try_container(rng):
    alpha = container.pack_alpha(np.eye(5, 2100, dtype=np.uint8))
    file = container.File(b"abcdef", 2100, 5, 2.5, False, alpha, b"profile" * 9, (container.Tile(7, b"stream"),) * 2)
    if rng.random() < 0.5:
        file = file._replace(tags={name: bytes(range(1, 1 + (tag.size or 9))) for name, tag in tags.ALL.items()})
    if rng.random() < 0.5:
        alpha = container.pack_alpha(np.eye(5, 2100, dtype=np.uint16) * 4095)
        file = file._replace(alpha=alpha, chunks={"depth": Depth(12, 7, 4000).to_bytes(), "neutral": container.NEUTRAL})
    if rng.random() < 0.3:
        file = file._replace(chunks={**file.chunks, "tiling": container.TILING.pack(64, 1088)})
    if rng.random() < 0.3:
        file = file._replace(chunks={**file.chunks, "steps": bytes(range(4)) * 33, "tuning": bytes(range(15))})
    body = mutate(container.pack(file)[:-4], rng)
    file = container.unpack(body + zlib.crc32(body).to_bytes(4, "little"))  # sealed again, to get past the checksum
    if file.alpha:
        assert container.unpack_alpha(file).shape == (file.height, file.width)
    if file.depth:
        assert file.depth.from_unit(np.ones(1, np.float32)) < 2**file.bits
    if uneven := step_sizes.read(_LAPPED, file):
        assert 2**-8 <= uneven.sizes().min() <= uneven.sizes().max() <= 2**8
    metadata.shape_of(file.tags)
    colour.describe(file.tags), colour.as_profile(file.tags, file.grey), metadata.dpi_of(file.tags)


def try_signal(rng):
    fields = b"probe.", rng.choice([b"", b"four"]), rng.choice([b"", b"22"]), rng.random() < 0.5
    file = file_format.Signal(b"abcdef", (3, 70_000, 200), container.Tile(7, b"stream"), *fields)
    body = mutate(file_format.pack(file)[:-4], rng)
    assert 0 < np.prod(file_format.unpack(container.seal(body)).shape) <= file_format.MAX_VALUES


def try_stream(rng):
    """Any bytes decode to numbers within range, and any numbers come back, under any tails: even impossible ones."""
    coder, seed = range_coder("lax", binarization.tables()), rng.randrange(2**32)
    draw, count = np.random.default_rng(seed), rng.randrange(6)
    scales, numbers = 10 ** draw.uniform(-2, 6, count), draw.integers(-(2**30) + 1, 2**30, count) >> rng.randrange(31)

    def tail(at, edges):
        return (np.exp(-abs(edges) / scales[at]) / 2 + (seed % 3 == 0) * np.cos(edges)).astype("f4")

    writer = binarization.Writer(coder)
    writer.write(numbers, tail)
    assert (binarization.Reader(coder, stream := writer.finish()).read(count, tail) == numbers).all()
    damaged = binarization.Reader(coder, mutate(stream, rng)).read(count, tail)
    assert (abs(damaged) <= binarization.LARGEST).all()
    if (damaged != numbers).any():
        raise MlicError("as the check on the coded values would")


def try_tile(rng):
    """Damaged streams reach the kernels, and put any number at all through the entropy model."""
    name, model = rng.choice([("embedded2/low", None), ("embedded2/uneven", None), ("format2/lowest", "embedded-1")])
    sound = (ROOT / "tests/golden" / f"{name}.mlic").read_bytes()
    file = container.unpack(sound)
    tiles = tuple(tile._replace(stream=mutate(tile.stream, rng)) for tile in file.tiles)
    pixels = _codec(model).decompress(container.pack(file._replace(tiles=tiles)))
    assert (pixels == _codec(model).decompress(sound)).all()


@functools.cache
def _with_chunks():
    """A deep picture with grain and hot pixels."""
    pixels = np.random.default_rng(0).normal(900, 40, (40, 56)).astype(np.uint16)
    pixels[::17, ::23] = 60_000
    file = container.unpack(_codec().compress(pixels, 1, texture=True))
    assert file.chunks["texture"] and file.chunks["outliers"]
    return file, pixels.shape


def try_chunks(rng):
    """The chunks that change a decoded picture: its texture, before or after it is deflated, and its outliers."""
    file, shape = _with_chunks()
    body, hot = file.chunks["texture"], file.chunks["outliers"]
    choice = rng.randrange(4)
    if choice == 0:
        samples = np.zeros(shape, np.uint16)
        outliers.restore(samples, mutate(hot, rng), bits := rng.choice([8, 12, 16]))
        assert samples.max() < 2**bits
        return
    if choice == 1:
        body = mutate(body, rng)
    elif choice == 2:
        body = mutate(body[:4], rng) + body[4:]
    else:
        body = body[:4] + zlib.compress(mutate(zlib.decompress(body[4:]), rng))
    rgb = np.full((*shape, 3), rng.choice([np.uint8(128), np.float32(0.5)]))
    noise.add(rgb, chunk.unpack(body or b"\0", *shape))  # the container holds no empty chunk
    assert 0 <= rgb.min() <= rgb.max() <= (255 if rgb.dtype == np.uint8 else 1)


def try_checkpoint(rng):
    data = (
        ROOT
        / "tests/weights/saved"
        / rng.choice(["archive.pth.tar", "bare.pth.tar", "legacy.pth.tar", "unusual.pth.tar"])
    ).read_bytes()
    if data.startswith(b"PK") and rng.random() < 0.7:  # the pickle, inside a sound archive
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(buffer := io.BytesIO(), "w") as new:
            for name in old.namelist():
                new.writestr(name, mutate(old.read(name), rng) if name.endswith(".pkl") else old.read(name))
        data = buffer.getvalue()
    else:
        data = mutate(data, rng)
    assert all(np.asarray(tensor).shape == tensor.shape for tensor in read_state_dict(io.BytesIO(data)).values())


TARGETS = {
    "container": try_container,
    "signal": try_signal,
    "stream": try_stream,
    "tile": try_tile,
    "chunks": try_chunks,
    "checkpoint": try_checkpoint,
}


def attempt(target, seed):
    with contextlib.suppress(MlicError):
        TARGETS[target](random.Random(seed))
        return True
    return False


if __name__ == "__main__":
    for seed in range(10):  # which load whatever is loaded once
        attempt(sys.argv[1], seed)
    at_start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    end, seed = time.process_time() + float(sys.argv[2]), 0
    while (start := time.process_time()) < end:
        attempt(sys.argv[1], seed := seed + 1)
        assert time.process_time() - start < 1, f"seed {seed} is slow"
        assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - at_start < 1 << 20, f"seed {seed} takes a gigabyte"
    print(f"{seed} cases")
