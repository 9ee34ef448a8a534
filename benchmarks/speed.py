"""Speed and memory against their targets. Each figure comes from a process of its own.

python -m benchmarks.speed --image kodim07.png --checkpoint full.pth.tar --floor "python torch_floor.py" [NAME...]
"""

import argparse
import concurrent.futures
import io
import json
import multiprocessing
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import mlic_jax
from benchmarks.common import best_time, mosaic, report
from mlic_jax.evaluation.complexity import peak_memory


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def round_trip(model: str | None, path: Path, size: tuple[int, int] | None, runs: int) -> dict[str, float]:
    """Seconds to encode and decode, less the time to compile or load programs; and the peak memory."""
    from mlic_jax.coding.programs import preparation_seconds

    codec, image = mlic_jax.load(model), np.asarray(Image.open(path).convert("RGB"))
    image = mosaic(image, *size) if size else image
    codec.model_id, codec._engine  # noqa: B018  (both are made on first use)
    times: dict[str, list[float]] = {"encode": [], "decode": []}
    for _ in range(runs):
        value = image
        for name, function in (("encode", codec.compress), ("decode", codec.decompress)):
            start, value = time.perf_counter() - preparation_seconds(), function(value)
            times[name].append(time.perf_counter() - preparation_seconds() - start)
    facts = {"gb": peak_memory() / 1e9, "pixels": image.size / 3}
    return {name: min(seconds) for name, seconds in times.items()} | facts


def compare_sizes(name: str, small: dict[str, float], large: dict[str, float], limit: float) -> None:
    for step in ("encode", "decode"):
        ratio = large[step] / large["pixels"] / (small[step] / small["pixels"])
        report(f"{name}: {step} ({large[step]:.1f} s), time per pixel", ratio, "×", limit)
    report(f"{name}: peak memory", large["gb"], "GB", 2.5)


def full(options: argparse.Namespace) -> None:
    ours = apart(round_trip, options.checkpoint, options.image, None, 3)
    floor = json.loads(subprocess.run(shlex.split(options.floor), capture_output=True, check=True).stdout)
    for step in ("encode", "decode"):
        report(
            f"full model: {step} ({ours[step]:.2f} s) / PyTorch ({floor[step]:.2f} s)", ours[step] / floor[step], "×", 1
        )
    if not options.quick:
        large = apart(round_trip, options.checkpoint, options.image, (2048, 2048), 1)
        compare_sizes("full model, 2048² / 768×512", ours, large, 1.15)


def embedded(options: argparse.Namespace) -> None:
    ours, image = apart(round_trip, None, options.image, None, 7), Image.open(options.image)
    avif = best_time(lambda: image.save(io.BytesIO(), "AVIF"), 7)
    for step in ("encode", "decode"):
        report(f"embedded: {step} ({ours[step]:.3f} s) / AVIF encode ({avif:.3f} s)", ours[step] / avif, "×", 2)


def large(options: argparse.Namespace) -> None:
    small, big = (apart(round_trip, None, options.image, *case) for case in (((1897, 2530), 2), ((6000, 8000), 1)))
    compare_sizes("embedded, 48 / 4.8 megapixels", small, big, 1.2)


def _run(*arguments: Any, cache: Path | None = None) -> float:
    variables = os.environ | ({"MLIC_CACHE_DIR": str(cache)} if cache else {})
    command = [sys.executable, *map(str, arguments)]
    return best_time(lambda: subprocess.run(command, check=True, capture_output=True, env=variables).returncode, 1)


def sizes(options: argparse.Namespace) -> None:
    image, seconds = np.asarray(Image.open(options.image)), []
    for shapes in (np.random.default_rng(0).integers(400, 1001, (30, 2)), [(700, 700)] * 30):
        with tempfile.TemporaryDirectory() as name:
            for i, shape in enumerate(shapes):
                Image.fromarray(mosaic(image, *shape)).save(Path(name, f"{i}.png"), compress_level=1)
            seconds.append(_run("-m", "mlic_jax", "compress", name, cache=Path(name, ".cache")))
    report("30 sizes ({:.0f} s) / one size ({:.0f} s), empty cache".format(*seconds), seconds[0] / seconds[1], "×", 3)


def startup(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as name:
        ours = min(_run("-m", "mlic_jax", "compress", options.image, "-o", name, "-f") for _ in range(4))
    bare = min(_run("-c", "import jax; jax.numpy.zeros(1)") for _ in range(3))
    report(f"mlic compress again ({ours:.2f} s) / starting JAX ({bare:.2f} s)", ours / bare, "×", 4)


def first(options: argparse.Namespace) -> None:
    models = {"embedded": []} | ({"full model": ["--model", options.checkpoint]} if options.checkpoint else {})
    for label, model in models.items():
        with tempfile.TemporaryDirectory() as name:
            seconds = _run("-m", "mlic_jax", "compress", options.image, "-o", name, *model, cache=Path(name))
        report(f"{label}: mlic compress on an empty cache", seconds, "s")


if __name__ == "__main__":
    benchmarks = {function.__name__: function for function in (full, embedded, large, sizes, startup, first)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(benchmarks))
    parser.add_argument("--image", type=Path, required=True, help="a Kodak image in landscape")
    parser.add_argument("--checkpoint", help="the full model; tests/reference/synthetic.py writes one")
    parser.add_argument("--floor", help="the command that times PyTorch")
    parser.add_argument("--quick", action="store_true", help="leave out the full model at 2048×2048")
    arguments = parser.parse_args()
    names = arguments.names or list(benchmarks)
    if unknown := set(names) - set(benchmarks):
        parser.error(f"there is no benchmark {min(unknown)!r}")
    if "full" in names and not (arguments.checkpoint and arguments.floor):
        parser.error("the benchmark `full` needs --checkpoint and --floor")
    for chosen in names:
        benchmarks[chosen](arguments)
