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

import numpy as np
from PIL import Image

import mlic_jax
from benchmarks.common import report
from mlic_jax.weights import torch_import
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
    report(f"{name}: ours over theirs", ours / other, at_most=0.5 if name in RASTER else 1.5)


def alone(name: str, image: np.ndarray, runs: int, clock: Clock) -> None:
    state = stand_ins.state_dict(name)
    call = functools.partial(round_trip, mlic_jax.Codec(*torch_import.convert(state)), image)
    report(f"{name}: first round trip", seconds(call, clock), "s")
    report(f"{name}: warm", min(seconds(call, clock) for _ in range(runs)), "s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    report(f"{name}: this process's peak", peak, "GB", at_most=4 if name == "hpcm-base" else None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("picture", help="its sides must divide by 64")
    parser.add_argument("models", nargs="*", default=list(stand_ins.TINY), metavar="MODEL")
    parser.add_argument("--runs", type=int, default=3, help="the best of these is reported (default: 3)")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; use it under `taskset -c 0`")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    image = np.asarray(Image.open(arguments.picture).convert("RGB"))
    for name in arguments.models:
        (alone if name.startswith("hpcm") else beside_compressai)(name, image, arguments.runs, clock)


if __name__ == "__main__":
    main()
