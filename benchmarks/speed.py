"""Speed and memory against their targets. Each figure comes from a process of its own.

python -m benchmarks.speed --kodak FOLDER --checkpoint full.pth.tar [NAME...]
"""

import argparse
import concurrent.futures
import contextlib
import functools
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

import imagecodecs
import numpy as np
from PIL import Image

import mlic_jax
from benchmarks.common import best_time, mosaic, report
from mlic_jax.engine import threads
from mlic_jax.engine.programs import preparation_seconds
from mlic_jax.evaluation.complexity import peak_memory


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def round_trip(
    model: str | None, path: Path, size: tuple[int, int] | None, runs: int, mode: str = "always"
) -> dict[str, float]:
    """Seconds to encode and decode, less the time to compile or load programs; and the first run's peak memory."""
    os.environ["MLIC_COMPILE"] = mode
    codec, image = mlic_jax.load(model), np.asarray(Image.open(path).convert("RGB"))
    image = mosaic(image, *size) if size else image
    times: dict[str, list[float]] = {"encode": [], "decode": []}
    facts = {"pixels": image.size / 3}
    for _ in range(runs):
        value = image
        for name, function in (("encode", codec.compress), ("decode", codec.decompress)):
            start, value = time.perf_counter() - preparation_seconds(), function(value)
            times[name].append(time.perf_counter() - preparation_seconds() - start)
        facts.setdefault("gb", peak_memory() / 1e9)
    return {name: min(seconds) for name, seconds in times.items()} | facts


def compare_sizes(name: str, small: dict[str, float], large: dict[str, float], limit: float) -> None:
    for step in ("encode", "decode"):
        ratio = large[step] / large["pixels"] / (small[step] / small["pixels"])
        report(f"{name}: {step} ({large[step]:.1f} s), time per pixel", ratio, "×", limit)
    report(f"{name}: peak memory", large["gb"], "GB", 2.5)


def full(options: argparse.Namespace) -> None:
    floor = json.loads(subprocess.run(shlex.split(options.floor), capture_output=True, check=True).stdout)
    for mode in ("always", "never"):
        ours = apart(round_trip, options.checkpoint, options.image, None, 4, mode)
        for step in ("encode", "decode"):
            name = f"full model, {mode}: {step} ({ours[step]:.2f} s) / PyTorch ({floor[step]:.2f} s)"
            report(name, ours[step] / floor[step], "×", 1 if mode == "always" else None)
        if not options.quick:
            runs = 2  # the first also prepares the weights
            large = apart(round_trip, options.checkpoint, options.image, (2048, 2048), runs, mode)
            compare_sizes(f"full model, {mode}, 2048² / 768×512", ours, large, 1.15)


def embedded(options: argparse.Namespace) -> None:
    image = Image.open(options.image)
    avif = best_time(lambda: image.save(io.BytesIO(), "AVIF"), 7)
    image.save(stored := io.BytesIO(), "AVIF")
    jxl = functools.partial(imagecodecs.jpegxl_encode, np.asarray(image), distance=2, numthreads=threads.count())
    peers = {
        "AVIF: encode": lambda: image.save(io.BytesIO(), "AVIF"),
        "AVIF: decode": lambda: Image.open(io.BytesIO(stored.getvalue())).load(),
        "JPEG XL: encode": jxl,
        "JPEG XL: decode": functools.partial(imagecodecs.jpegxl_decode, jxl(), numthreads=threads.count()),
    }
    for name, function in peers.items():
        report(name, best_time(function, 7), "s")
    for mode in ("always", "never"):
        ours = apart(round_trip, None, options.image, None, 7, mode)
        for step in ("encode", "decode"):
            name = f"embedded, {mode}: {step} ({ours[step]:.3f} s) / AVIF encode ({avif:.3f} s)"
            report(name, ours[step] / avif, "×", 2 if mode == "always" else None)


def large(options: argparse.Namespace) -> None:
    for mode in ("always", "never"):
        small, big = (apart(round_trip, None, options.image, size, 1, mode) for size in ((1897, 2530), (6000, 8000)))
        compare_sizes(f"embedded, {mode}, 48 / 4.8 megapixels", small, big, 1.2)


def _python(*arguments: Any, mode: str = "auto", limit: float | None = None, cores: int = 0) -> float:
    """A whole process, on an empty cache. It is stopped after `limit` seconds, and held to so many `cores`."""
    with tempfile.TemporaryDirectory() as cache:
        command, variables = [sys.executable, *map(str, arguments)], {"MLIC_CACHE_DIR": cache, "MLIC_COMPILE": mode}
        if cores:
            command = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores])), *command]
        start = time.perf_counter()
        with contextlib.suppress(subprocess.TimeoutExpired):
            subprocess.run(command, check=True, capture_output=True, env=os.environ | variables, timeout=limit)
        return time.perf_counter() - start


def _pictures(folder: Path, options: argparse.Namespace, shapes: Any) -> Path:
    image = np.asarray(Image.open(options.image))
    folder.mkdir()
    for i, shape in enumerate(shapes):
        Image.fromarray(mosaic(np.roll(image, i, 1), *shape)).save(folder / f"{i}.png", compress_level=1)
    return folder


def start(options: argparse.Namespace) -> None:
    bare = min(_python("-c", "import jax; jax.numpy.zeros(1)") for _ in range(5))
    report("a bare start", bare, "s")
    with tempfile.TemporaryDirectory() as name:
        file, mixed = (
            Path(name, "a.mlic"),
            _pictures(Path(name, "mixed"), options, np.random.default_rng(0).integers(400, 1001, (30, 2))),
        )
        cases = {
            "compress": (["compress", options.image, "-o", file], 5, 2),
            "decompress": (["decompress", file], 5, 2),
            "compress with --preview": (
                ["compress", options.image, "-o", file, "--preview", Path(name, "p.png")],
                1,
                None,
            ),
            "attention": (["attention", options.image, "-o", Path(name, "maps.png")], 1, None),
            "compress, 30 sizes": (["compress", mixed], 1, 50),
        }
        if options.checkpoint:
            cases["compress, full model"] = (
                ["compress", options.image, "-o", file, "--model", options.checkpoint],
                2,
                20,
            )
        for label, (arguments, runs, target) in cases.items():
            seconds = min(_python("-m", "mlic_jax", *arguments, "-f") for _ in range(runs))
            report(f"{label} ({seconds:.2f} s)", seconds / bare, "bare starts", target)


def cores(options: argparse.Namespace) -> None:
    """Two cores against one. By Amdahl's law, that also gives the share of the time that stays serial."""
    with tempfile.TemporaryDirectory() as name:
        twelve, large = (
            sorted(options.kodak.glob("*.png"))[:12],
            _pictures(Path(name, "large"), options, [(3000, 4000)]),
        )
        jobs = {
            "12 Kodak images, compress": ["compress", *twelve, "-o", Path(name, "small")],
            "12 Kodak images, decompress": ["decompress", Path(name, "small")],
            "12 megapixels, compress": ["compress", large / "0.png"],
            "12 megapixels, decompress": ["decompress", large / "0.mlic", "-o", Path(name, "back.png")],
        }
        for label, arguments in jobs.items():
            one, two = (_python("-m", "mlic_jax", *arguments, "-f", cores=count) for count in (1, 2))
            serial = 2 * two / one - 1
            report(f"{label}: {one:.1f} s on one core, {two:.1f} s on two", two / one, "×", 1 / 1.6)
            report(f"    {serial:.0%} serial, so on 16 cores at best", 1 / (serial + (1 - serial) / 16), "× as fast")


def choice(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as name:
        jobs = {
            "12 megapixels": ["compress", _pictures(Path(name, "large"), options, [(3000, 4000)])],
            "eval on Kodak": ["eval", "--dataset", options.kodak],
            "1,000 pictures of 384×384": ["compress", _pictures(Path(name, "many"), options, [(384, 384)] * 1000)],
        }
        for label, arguments in jobs.items():
            run = functools.partial(_python, "-m", "mlic_jax", *arguments, "-f")
            auto = run()
            always = run(mode="always", limit=auto)
            never = run(mode="never", limit=min(auto, always))  # only the faster counts
            label += f": auto {auto:.0f} s; always {always:.0f} s and never {never:.0f} s, or stopped then"
            report(label, auto / min(always, never), "×", 1.3)


if __name__ == "__main__":
    benchmarks = {function.__name__: function for function in (start, cores, choice, embedded, large, full)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(benchmarks))
    parser.add_argument("--kodak", type=Path, required=True, help="the folder of Kodak's images")
    parser.add_argument("--checkpoint", help="the full model; tests/reference/synthetic.py writes one")
    parser.add_argument(
        "--floor", default=f"{sys.executable} -m benchmarks.torch_floor", help="the command that times PyTorch"
    )
    parser.add_argument("--quick", action="store_true", help="leave out the full model at 2048×2048")
    arguments = parser.parse_args()
    names, arguments.image = arguments.names or list(benchmarks), arguments.kodak / "kodim07.png"
    if unknown := set(names) - set(benchmarks):
        parser.error(f"there is no benchmark {min(unknown)!r}")
    if "full" in names and not arguments.checkpoint:
        parser.error("the benchmark `full` needs --checkpoint")
    for chosen in names:
        benchmarks[chosen](arguments)
