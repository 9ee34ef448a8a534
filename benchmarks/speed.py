"""Speed and memory against their targets, beside release 4. Each figure comes from a process of its own.

python -m benchmarks.speed --kodak FOLDER --checkpoint full.pth.tar [NAME ...]

The release is installed from this repository's history, and runs on this environment's libraries. The two trees, and
PyTorch, are run in turns. A ratio is of medians.
"""

import argparse
import functools
import io
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from benchmarks.common import best_time, mosaic, report

RELEASE = "fa1d64c"
TREE = Path(__file__).parents[1]
# Seconds before each process. A virtual machine hands free memory back to its host in this time, and is then slow to
# touch it again. Without the pause, only a process that needs more than the one before it would pay for that.
_PAUSE = 3
_ROUND_TRIP = """
import json, sys, time, numpy, mlic_jax, PIL.Image
codec, image = mlic_jax.load(sys.argv[1]), numpy.asarray(PIL.Image.open(sys.argv[2]))
times = []
for _ in range(int(sys.argv[3])):
    start = time.perf_counter()
    data = codec.compress(image)
    middle = time.perf_counter()
    codec.decompress(data)
    times.append([middle - start, time.perf_counter() - middle])
print(json.dumps(numpy.min(times, axis=0).tolist()))
"""


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    output: bytes


def python(*arguments: Any, tree: Path = TREE, cores: int = 2) -> Run:
    """A whole process, at default settings and on an empty cache."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile() as output:
        variables = {key: value for key, value in os.environ.items() if not key.startswith(("MLIC_", "PYTHON"))}
        variables |= {"MLIC_CACHE_DIR": cache, "PYTHONPATH": str(tree)}
        allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
        command = ["taskset", "-c", allowed, sys.executable, "-P", *map(str, arguments)]
        time.sleep(_PAUSE)
        start = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, env=variables, stdout=output).pid, 0)
        seconds = time.perf_counter() - start
        if status:
            sys.exit(f"{shlex.join(command)} failed")
        output.seek(0)
        return Run(seconds, usage.ru_maxrss * 1024 / 1e9, output.read())


def mlic(*arguments: Any, **options: Any) -> Run:
    return python("-m", "mlic_jax", *arguments, "-f", **options)


def seconds(*arguments: Any, **options: Any) -> Callable[[], float]:
    return lambda: mlic(*arguments, **options).seconds


def round_trip(model: Any, image: Path, runs: int, **options: Any) -> Callable[[], list[float]]:
    """The best times of one process to encode and to decode."""
    return lambda: json.loads(python("-c", _ROUND_TRIP, model, image, runs, **options).output)


def in_turns(rounds: int, *measures: Callable[[], Any]) -> np.ndarray:
    return np.median([[measure() for measure in measures] for _ in range(rounds)], axis=0)


def pictures(options: argparse.Namespace, name: str, shapes: Any) -> Path:
    """A folder of Kodak's pictures, mirrored to those shapes."""
    (folder := options.work / name).mkdir()
    for i, shape in enumerate(shapes):
        image = np.asarray(Image.open(options.kodak / f"kodim{(i + 6) % 24 + 1:02}.png"))
        Image.fromarray(mosaic(image, *shape)).save(folder / f"{i}.png", compress_level=1)
    return folder


def warm(options: argparse.Namespace) -> None:
    trip = functools.partial(round_trip, "embedded-2", options.image, 12)
    times = in_turns(5, trip(cores=1), trip(cores=1, tree=options.old), trip())
    for step, (new, old, shared) in zip(("encode", "decode"), times.T, strict=True):
        report(f"warm {step}, one core: the release's {old:.3f} s / {new:.3f} s", old / new, "×", at_least=1.4)
        report(f"warm {step}, two cores", shared, "s")
    image = Image.open(options.image)
    image.save(avif := io.BytesIO(), "AVIF")
    jxl = functools.partial(imagecodecs.jpegxl_encode, np.asarray(image), distance=2, numthreads=2)
    peers = {
        "AVIF: encode": lambda: image.save(io.BytesIO(), "AVIF"),
        "AVIF: decode": lambda: Image.open(io.BytesIO(avif.getvalue())).load(),
        "JPEG XL: encode": jxl,
        "JPEG XL: decode": functools.partial(imagecodecs.jpegxl_decode, jxl(), numthreads=2),
    }
    for name, function in peers.items():
        report(name, best_time(function, 7), "s")


def start(options: argparse.Namespace) -> None:
    (bare,) = in_turns(5, lambda: python("-c", "import jax; jax.numpy.zeros(1)").seconds)
    report("starting JAX alone", bare, "s")
    file = options.work / "a.mlic"
    mixed = pictures(options, "mixed", np.random.default_rng(0).integers(400, 1001, (30, 2)))
    cases = {
        "compress": (["compress", options.image, "-o", file], 5, 1),
        "decompress": (["decompress", file], 5, 1),
        "compress, thirty sizes": (["compress", mixed], 3, 10),
        "decompress, thirty sizes": (["decompress", mixed], 3, 10),
        "compress, full model": (["compress", options.image, "-o", file, "--model", options.checkpoint], 3, 7),
        "decompress, full model": (["decompress", file, "--model", options.checkpoint], 3, 7),
    }
    for label, (arguments, runs, target) in cases.items():
        (taken,) = in_turns(runs, seconds(*arguments))
        report(f"{label} ({taken:.2f} s)", taken / bare, "JAX starts", target)


def large(options: argparse.Namespace) -> None:
    photo = pictures(options, "large", [(3000, 4000)])
    folder = options.work / "kodak"
    jobs = {
        "12 megapixels, compress": ["compress", photo / "0.png"],
        "12 megapixels, decompress": ["decompress", photo / "0.mlic", "-o", photo / "back.png"],
        "Kodak's folder, compress": ["compress", options.kodak, "-o", folder],
        "Kodak's folder, decompress": ["decompress", folder],
    }
    for label, arguments in jobs.items():
        old, one, two = in_turns(
            5, seconds(*arguments, tree=options.old), seconds(*arguments, cores=1), seconds(*arguments)
        )
        report(f"{label}: {one:.2f} s on one core / {two:.2f} s on two", one / two, "×", at_least=1.7)
        target = 1.5 if "megapixels" in label else None
        report(f"{label}: the release's {old:.2f} s / {two:.2f} s", old / two, "×", at_least=target)


def memory(options: argparse.Namespace) -> None:
    cases = {
        "48 megapixels": ((6000, 8000), "embedded-2", 1.0),
        "the full model at 2048²": ((2048, 2048), options.checkpoint, 1.2),
    }
    for label, (shape, model, target) in cases.items():
        folder = pictures(options, label, [shape])
        for command, source in (("compress", "0.png"), ("decompress", "0.mlic")):
            run = mlic(command, folder / source, "--model", model)
            report(f"{label}, {command} ({run.seconds:.1f} s): peak memory", run.gigabytes, "GB", target)


def full(options: argparse.Namespace) -> None:
    def floor() -> list[float]:
        times = json.loads(subprocess.run(shlex.split(options.floor), capture_output=True, check=True).stdout)
        return [times["encode"], times["decode"]]

    times = in_turns(3, round_trip(options.checkpoint, options.image, 4), floor)
    for step, (ours, theirs) in zip(("encode", "decode"), times.T, strict=True):
        report(f"full model, warm {step}: {ours:.2f} s / PyTorch's floor of {theirs:.2f} s", ours / theirs, "×", 0.5)


def main() -> None:
    benchmarks = {function.__name__: function for function in (warm, start, large, memory, full)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(benchmarks))
    parser.add_argument("--kodak", type=Path, required=True, help="the folder of Kodak's images")
    parser.add_argument("--checkpoint", required=True, help="the full model; tests/reference/synthetic.py writes one")
    parser.add_argument("--floor", default=f"{sys.executable} -m benchmarks.torch_floor", help="what times PyTorch")
    options = parser.parse_args()
    if unknown := set(options.names) - set(benchmarks):
        parser.error(f"there is no benchmark {min(unknown)!r}")
    with tempfile.TemporaryDirectory() as work:
        options.image = options.kodak / "kodim07.png"
        options.work = Path(work)
        options.old = options.work / RELEASE
        install = ["pip", "install", "--quiet", "--no-deps", "--target", options.old, f"git+{TREE.as_uri()}@{RELEASE}"]
        subprocess.run([sys.executable, "-m", *install], check=True)
        for name in options.names or benchmarks:
            benchmarks[name](options)


if __name__ == "__main__":
    main()
