"""Checks of coding, with compiled programs on one device."""

import functools
import hashlib
import json
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mlic_jax.bitstream import container
from mlic_jax.check import subjects
from mlic_jax.coding.codec import Codec
from mlic_jax.coding.mlic import MlicCoder
from mlic_jax.derived.codec import DerivedCodec
from mlic_jax.errors import BadFileError
from mlic_jax.model.config import DEFAULT_QUALITY
from mlic_jax.runtime import environment, programs

_DECIBELS = 0.1  # between two encoders of a derived codec
_LATENTS = 1e-4  # between two analysis transforms, as a share of y's length


class Decoded(NamedTuple):
    y_hat: str  # a hash
    pixels: np.ndarray


class RoundTrip(NamedTuple):
    encode: Callable[[np.ndarray], bytes]
    decode: Callable[[bytes], Decoded]
    analyse: Callable[[np.ndarray], np.ndarray] | None = None  # g_a, where it can be run alone


def _hash(y_hat: np.ndarray) -> str:
    return hashlib.sha256(y_hat.astype("<f4").tobytes()).hexdigest()


def _integer_coder(name: str) -> RoundTrip:
    decoder = MlicCoder(subjects.model(name))

    def decode(data: bytes) -> Decoded:
        y_hat = decoder.decode_latents(file := container.unpack(data))
        return Decoded(_hash(y_hat), decoder.rgb(file, y_hat))

    return RoundTrip(
        Codec(*subjects.model(name)).compress, decode, lambda x: decoder.runner.analyse(x, DEFAULT_QUALITY)
    )


def _derived_coder(portable: bool) -> RoundTrip:
    forward = functools.partial(subjects.Gated().apply, method="with_latent")
    codec = DerivedCodec(forward, {"params": subjects.model("derived").params}, portable=portable)

    def decode(data: bytes) -> Decoded:
        x_hat, y_hat = codec.decompress(data)
        return Decoded(_hash(y_hat), np.rint(x_hat.clip(0, 1) * 255).astype(np.uint8))

    return RoundTrip(lambda image: codec.compress(image / 255), decode)


@functools.cache
def coder(name: str, device: Any, portable: bool = True) -> RoundTrip:
    """Returns a coder that computes on `device`, or on the C kernels if that is None."""

    def run_there(function: Callable[[Any], Any], argument: Any) -> Any:
        token = programs.DEVICE.set(device)
        try:
            with environment.variables(MLIC_COMPILE="always" if device else "never"):
                return function(argument)
        finally:
            programs.DEVICE.reset(token)

    def placed(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return functools.partial(run_there, function)

    encode, decode, analyse = _derived_coder(portable) if name == "derived" else _integer_coder(name)
    return RoundTrip(placed(encode), placed(decode), placed(analyse) if analyse else None)


def original(name: str) -> np.ndarray:
    return subjects.picture()[:96, :64] if name == "derived" else subjects.picture()


def _compare(reader: RoundTrip, data: bytes, wanted: Decoded) -> list[str]:
    try:
        got = reader.decode(data)
    except BadFileError:
        return ["ŷ fails the file's own checksum"]
    if got.y_hat != wanted.y_hat:
        return [f"ŷ has the hash {got.y_hat[:12]}, not {wanted.y_hat[:12]}"]
    gap = np.abs(got.pixels.astype(int) - wanted.pixels).max()
    return [f"ŷ is right, but pixels differ by up to {gap} levels, and 1 is allowed"] if gap > 1 else []


def golden(name: str, device: Any) -> list[str]:
    """Checks that a file from another machine decodes to its ŷ, bit for bit, and to its pixels within ±1."""
    wanted = Decoded(json.loads((subjects.KNOWN / "y_hat.json").read_bytes())[name], subjects.picture(name))
    data = (subjects.KNOWN / ("derived.bin" if name == "derived" else f"{name}.mlic")).read_bytes()
    return _compare(coder(name, device), data, wanted)


def crossing(name: str, device: Any) -> list[str]:
    """Checks that the device and the kernels read each other's files alike, and that both encode equally well.

    In a trellis, a last bit of y can send a whole path another way. So MLIC++'s encoders are compared by their y.
    """
    image, coders = original(name), {"the device": coder(name, device), "the kernels": coder(name, None)}
    differences, errors = [], []
    for writer, reader in (list(coders), reversed(coders)):
        own = coders[writer].decode(data := coders[writer].encode(image))
        differences += [f"from {writer} to {reader}, {line}" for line in _compare(coders[reader], data, own)]
        errors.append(np.square(own.pixels.astype(float) - image).mean())
    if latents := [each.analyse(image) for each in coders.values() if each.analyse]:
        if not (gap := np.linalg.norm(latents[0] - latents[1]) / np.linalg.norm(latents[1])) <= _LATENTS:
            differences.append(f"the device's y differs from the kernels' by {gap:.1e}, and {_LATENTS:.0e} is allowed")
    elif abs(gap := 10 * np.log10(errors[1] / errors[0])) > _DECIBELS:
        differences.append(f"the device's round trip has a PSNR {gap:+.2f} dB from the kernels'")
    return differences


def on_device(name: str, device: Any) -> list[str]:
    """Checks that with `portable=False` a file decodes where it was written, and is as good as a portable one."""
    image = original(name)
    files, errors = [], []
    for each in (coder(name, device, False), coder(name, None)):
        try:
            decoded = each.decode(data := each.encode(image))
        except BadFileError:
            return ["the device does not decode its own file, so it does not give the same numbers twice"]
        files.append(data)
        errors.append(np.square(decoded.pixels.astype(float) - image).mean())
    gap = 10 * np.log10(errors[1] / errors[0])
    sizes = [len(data) for data in files]
    if abs(gap) > _DECIBELS or abs(sizes[0] / sizes[1] - 1) > 0.02:
        return [f"its file has {sizes[0]} bytes for a portable one's {sizes[1]}, and a PSNR {gap:+.2f} dB from that"]
    return [] if device.platform == "tpu" else in_another_process(name, device, files[0])  # a TPU serves only one


def in_another_process(name: str, device: Any, data: bytes) -> list[str]:
    """Decodes a file in a process that compiles afresh, where a GPU's compiler might pick other kernels."""
    script = "import sys; from mlic_jax.check import files; files.decode_standard_input(*sys.argv[1:])"
    variables = {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # this process holds most of the GPU's memory
    }
    command = [sys.executable, "-P", "-c", script, name, device.platform, device.device_kind]
    result = subprocess.run(command, input=data, capture_output=True, env=os.environ | variables)
    cause = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return [f"a second process does not decode the device's file ({cause})"] if result.returncode else []


def decode_standard_input(name: str, platform: str, kind: str) -> None:
    device = next(each for each in jax.local_devices(backend=platform) if each.device_kind == kind)
    coder(name, device, False).decode(sys.stdin.buffer.read())
