"""A warm round trip of one picture through each baseline, in turn with CompressAI's own, on stand-in weights.

python -m benchmarks.baselines kodim07.png [MODEL ...]

CompressAI's models need PyTorch and `pip install --no-deps compressai`. For HPCM's memory, name that model alone.
"""

import argparse
import functools
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

import mlic_jax
from benchmarks.common import report
from mlic_jax.coding.coders import coder_for
from mlic_jax.coding.encoder import encode
from mlic_jax.images.picture import Picture
from mlic_jax.weights import torch_import
from mlic_jax.weights.tensors import checked_model
from tests.baselines import stand_ins

RASTER = ("mbt2018", "cheng2020-anchor", "cheng2020-attn")
Clock = Callable[[], float]


def seconds(call: Callable[[], object], clock: Clock) -> float:
    start = clock()
    call()
    return clock() - start


def round_trip(codec: mlic_jax.Codec, image: np.ndarray) -> None:
    codec.decompress(codec.compress(image))


def beside_compressai(name: str, image: np.ndarray, runs: int, clock: Clock) -> None:
    import torch

    from tests.baselines import theirs

    x = image[None] / np.float32(255)
    model = theirs.stand_in(name, x[:, :128, :192])
    with tempfile.TemporaryDirectory() as folder:
        torch.save(model.state_dict(), path := Path(folder, "model.pth.tar"))
        codec = mlic_jax.load(path)
    calls = functools.partial(round_trip, codec, image), functools.partial(theirs.round_trip, model, x)
    report(f"{name}: first round trip", seconds(calls[0], clock), "s")
    theirs.round_trip(model, x[:, :64, :64] if name in RASTER else x)  # which compiles nothing
    ours, other = np.min([[seconds(call, clock) for call in calls] for _ in range(runs)], axis=0)
    report(f"{name}: warm", ours, "s")
    report(f"{name}: CompressAI's", other, "s")
    report(
        f"{name}: ours over theirs",
        ours / other,
        at_most=0.12 if name in RASTER else 0.6 if name == "bmshj2018-hyperprior" else None,
    )


def alone(name: str, image: np.ndarray, runs: int, clock: Clock) -> None:
    state = stand_ins.state_dict(name)
    call = functools.partial(round_trip, mlic_jax.Codec(*torch_import.convert(state)), image)
    report(f"{name}: first round trip", seconds(call, clock), "s")
    report(f"{name}: warm", min(seconds(call, clock) for _ in range(runs)), "s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    report(f"{name}: this process's peak", peak, "GB", at_most=4 if name == "hpcm-base" else None)


def on_device(name: str, image: np.ndarray, runs: int, clock: Clock) -> None:
    """Against what a round trip needs under `jit`: the encoder's pass, which has no g_s, and the decoder's."""
    model = checked_model(*torch_import.convert(stand_ins.state_dict(name)))
    coder = coder_for(model, portable=False)
    params, x = jax.device_put((model.params, image[None] / np.float32(255)))
    encoder = jax.jit(lambda params, x: mlic_jax.estimate(coder.config.forward, params, x)[1])

    @jax.jit
    def decoder(params: Any, seed: jax.Array) -> jax.Array:
        def known(value: jax.Array, distribution: Any, where: Any = True, name: Any = None) -> jax.Array:
            """Nothing reads the value, so g_a drops out."""
            return mlic_jax.quantize(seed * jnp.sin(jnp.arange(value.size)).reshape(value.shape), distribution, where)

        return coder.config.forward(params, x, known)

    calls = (
        lambda: coder.decode(encode(coder, Picture(image))),
        lambda: jax.block_until_ready([encoder(params, x).block_until_ready(), decoder(params, 2.0)]),
    )
    report(f"{name}: first round trip on the device", seconds(calls[0], clock), "s")
    calls[1]()
    ours, passes = np.min([[seconds(call, clock) for call in calls] for _ in range(runs)], axis=0)
    report(f"{name}: warm, on the device", ours, "s")
    report(f"{name}: over its jitted passes", ours / passes, at_most=1.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("picture", help="its sides must divide by 64")
    parser.add_argument("models", nargs="*", default=list(stand_ins.TINY), metavar="MODEL")
    parser.add_argument("--runs", type=int, default=3, help="the best of these is reported (default: 3)")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; use it under `taskset -c 0`")
    parser.add_argument("--on-device", action="store_true", help="time portable=False against jit, for HPCM's models")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    image = np.asarray(Image.open(arguments.picture).convert("RGB"))
    for name in arguments.models:
        measure = on_device if arguments.on_device else alone if name.startswith("hpcm") else beside_compressai
        measure(name, image, arguments.runs, clock)


if __name__ == "__main__":
    main()
