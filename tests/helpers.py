import contextlib
import ctypes
import functools
import importlib
import io
import os
import platform
import shutil
import socket
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest
from flax.traverse_util import unflatten_dict
from PIL import Image

from mlic_jax.bitstream import container
from mlic_jax.coding.mlic import MlicCoder
from mlic_jax.evaluation.scores import psnr
from mlic_jax.model.config import ModelConfig
from mlic_jax.model.mlic import MLIC
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.tensors import checked_model

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests/data/cases"  # one picture, saved in many ways
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="the test images in ../shared/data are absent")


SMALL_WIDTHS = {
    "channels": 8,
    "slices": (4, 4),
    "context_width": 4,
    "window": 3,
    "channel_widths": (8,),
    "parameter_widths": (16,),
    "residual_widths": (8,),
}
SMALL = ModelConfig(**SMALL_WIDTHS)
SMALL_SETTINGS = [f"model.{k}={list(v) if isinstance(v, tuple) else v}" for k, v in SMALL_WIDTHS.items()]


@functools.cache
def astronaut():
    """NASA's public-domain portrait, 128×192."""
    return np.load(ROOT / "tests/reference/expected_2024.npz")["image"]


def photo(height=128, width=96):
    """The portrait, mirrored to any size."""
    return np.pad(astronaut(), ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width].copy()


def saved(image, kind="PNG", **options):
    image = Image.fromarray(image) if isinstance(image, np.ndarray) else image
    image.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def png_chunk(name, body):
    return struct.pack(">I4s", len(body), name.encode()) + body + struct.pack(">I", zlib.crc32(name.encode() + body))


def png(width, height, depth, colour_type, rows, **chunks):
    """Written by hand, since Pillow cannot write most of these."""
    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    parts = {"IHDR": header, **chunks, "IDAT": zlib.compress(b"".join(b"\0" + row for row in rows)), "IEND": b""}
    return b"\x89PNG\r\n\x1a\n" + b"".join(png_chunk(*part) for part in parts.items())


def random_params(config, seed=0):
    """Weights under which every context matters and y spans several integers and x̂ stays near [0, 1]."""
    random = np.random.default_rng(seed)
    shapes = {
        name: jax.ShapeDtypeStruct(shape, np.float32) for name, shape in architecture_of(config).tensor_shapes().items()
    }

    def draw(path, like):
        name, value = path[-1].key, random.uniform(-1, 1, like.shape)
        if name in ("kernel", "taps"):
            value *= 2.2 / np.sqrt(np.prod(like.shape[:-1]))
        elif name in ("scale", "beta", "exponent"):
            value = 1 + value / 4
        elif name.startswith("matrix"):  # z's prior, wide enough for z
            value = 0.3 * value - 0.7
        else:
            value *= 0.3
        if path[-2].key == f"conv{len(config.parameter_widths)}" and "parameters" in path[-3].key:
            scales = value[..., : value.shape[-1] // 2]  # kept wide enough for y, as a trained model's are
            scales[:] = scales / 8 + 6 * (name == "bias")
        if path[0].key == "g_s":  # or IGDN takes pixels to ±10⁴, where all of them clip
            value = value * 0.3 if name == "kernel" else value + 0.5 * (path[1].key == "block7")
        return value.astype(np.float32)

    return jax.tree_util.tree_map_with_path(draw, unflatten_dict(shapes, sep="/"))


@functools.cache
def _compiled(config):
    return jax.jit(MLIC(config).apply)


def forward(codec, image, quality=None):
    """The float model's outputs, its estimate in bytes and its 8-bit picture."""
    out = jax.device_get(
        _compiled(codec.config)(
            {"params": codec.params}, image[None] / np.float32(255), quality=None if quality is None else float(quality)
        )
    )
    return out, (out.y_bits.sum() + out.z_bits.sum()) / 8, np.round(out.x_hat[0].clip(0, 1) * 255).astype(np.uint8)


def coder_of(codec):
    return MlicCoder(checked_model(codec.config, codec.params))


def latents_of(codec, data):
    return coder_of(codec).decode_latents(container.unpack(data))


def assert_follows_the_float_model(codec, image, quality=None):
    data = codec.compress(image, quality)
    header = {1: 24, 2: 26}[data[4]]
    out, estimate, pixels = forward(codec, image, quality)
    assert abs(len(data) - header - estimate) <= 0.005 * estimate + 3
    assert psnr(image, codec.decompress(data)) == pytest.approx(psnr(image, pixels), abs=0.01)
    assert np.median(np.abs(latents_of(codec, data) - out.y_hat[0])) < 2e-3


def copy_the_model_into(package):
    for name in ("model", "ops", "embedded"):
        shutil.copytree(
            ROOT / "mlic_jax" / name, package / name, ignore=shutil.ignore_patterns("*.safetensors", "__p*")
        )
    shutil.copy(ROOT / "mlic_jax/errors.py", package)


def copy_of_the_model(folder, edits):
    """Imports `model/` from a package of the user's. `edits` holds the old and the new text for some of its files."""
    copy_the_model_into(package := folder / f"yours_{zlib.crc32(bytes(folder))}")
    for name, (old, new) in edits.items():
        assert old in (text := (package / name).read_text(encoding="utf-8")), name
        (package / name).write_text(text.replace(old, new), encoding="utf-8")
    sys.path.append(str(folder))
    return importlib.import_module(f"{package.name}.model")


def command(*arguments):
    return [sys.executable, *map(str, arguments)]


def environment(**variables):
    return os.environ | {"PYTHONPATH": str(ROOT)} | variables


def cluster_of_two():
    """Each process's flags."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return [
            [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--processes=2", f"--process-id={i}"] for i in (0, 1)
        ]


def with_devices(count):
    """Collectives deadlock on a CPU if their program comes from JAX's cache, so several devices do without it."""
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={count}"
    return {"XLA_FLAGS": flags, "JAX_ENABLE_COMPILATION_CACHE": str(count == 1)}


def run(*arguments, check=True, stdin=None, **variables):
    """Python in a process of its own."""
    result = subprocess.run(command(*arguments), input=stdin, capture_output=True, env=environment(**variables))
    assert not check or result.returncode == 0, result.stderr.decode()
    return result


needs_x86 = pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="it sets SSE's modes")
FLUSH_TO_ZERO, ROUND_TO_ZERO = 0x8040, 0x6000


@contextlib.contextmanager
def float_register(bits):
    """As a library that was built with -ffast-math leaves a thread. glibc's fenv_t ends with the SSE register."""
    library, state = ctypes.CDLL(None), (ctypes.c_uint32 * 8)()
    library.fegetenv(state)
    state[7] ^= bits
    library.fesetenv(state)
    try:
        yield
    finally:
        state[7] ^= bits
        library.fesetenv(state)
