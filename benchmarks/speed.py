"""Speed and memory against their targets, beside release 3. Each figure comes from a process of its own.

python -m benchmarks.speed --kodak FOLDER --checkpoint full.pth.tar [NAME ...]

The release is exported from this repository's history, and runs in this environment.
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
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from benchmarks.common import best_time, mosaic, report

RELEASE = "89639c0"
TREE = Path(__file__).parents[1]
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
        start = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, env=variables, stdout=output).pid, 0)
        seconds = time.perf_counter() - start
        if status:
            sys.exit(f"{shlex.join(command)} failed")
        output.seek(0)
        return Run(seconds, usage.ru_maxrss * 1024 / 1e9, output.read())


def mlic(*arguments: Any, runs: int = 1, **options: Any) -> Run:
    return min(python("-m", "mlic_jax", *arguments, "-f", **options) for _ in range(runs))


def pictures(options: argparse.Namespace, name: str, shapes: Any) -> Path:
    """A folder of Kodak's pictures, mirrored to those shapes."""
    (folder := options.work / name).mkdir()
    for i, shape in enumerate(shapes):
        image = np.asarray(Image.open(options.kodak / f"kodim{(i + 6) % 24 + 1:02}.png"))
        Image.fromarray(mosaic(image, *shape)).save(folder / f"{i}.png", compress_level=1)
    return folder


def warm(options: argparse.Namespace) -> None:
    trip = functools.partial(python, "-c", _ROUND_TRIP, "embedded-2", options.image)
    rounds = [
        [json.loads(trip(runs, tree=tree, cores=1).output) for tree, runs in ((TREE, 12), (options.old, 3))]
        for _ in range(2)
    ]
    ours, theirs = np.min(rounds, axis=0)
    both = json.loads(trip(12).output)
    for step, new, old, shared in zip(("encode", "decode"), ours, theirs, both, strict=True):
        report(f"warm {step}, one core: {new:.3f} s / the release's {old:.2f} s", new / old, "×", 1 / 4)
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
    bare = min(python("-c", "import jax; jax.numpy.zeros(1)") for _ in range(5)).seconds
    report("starting JAX alone", bare, "s")
    file = options.work / "a.mlic"
    mixed = pictures(options, "mixed", np.random.default_rng(0).integers(400, 1001, (30, 2)))
    cases = {
        "compress": (["compress", options.image, "-o", file], 5, 1),
        "decompress": (["decompress", file], 5, 1),
        "compress, thirty sizes": (["compress", mixed], 2, 10),
        "decompress, thirty sizes": (["decompress", mixed], 2, 10),
        "compress, full model": (["compress", options.image, "-o", file, "--model", options.checkpoint], 2, 7),
        "decompress, full model": (["decompress", file, "--model", options.checkpoint], 2, 7),
    }
    for label, (arguments, runs, target) in cases.items():
        seconds = mlic(*arguments, runs=runs).seconds
        report(f"{label} ({seconds:.2f} s)", seconds / bare, "JAX starts", target)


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
        one, two = (mlic(*arguments, runs=2, cores=cores).seconds for cores in (1, 2))
        report(f"{label}: {two:.1f} s on two cores / {one:.1f} s on one", two / one, "×", 1 / 1.6)
        if "megapixels" in label:
            old = mlic(*arguments, tree=options.old).seconds
            report(f"{label}: {two:.1f} s / the release's {old:.1f} s", two / old, "×", 1 / 5)


def memory(options: argparse.Namespace) -> None:
    cases = {
        "48 megapixels": ((6000, 8000), "embedded-2"),
        "the full model at 2048²": ((2048, 2048), options.checkpoint),
    }
    for label, (shape, model) in cases.items():
        folder = pictures(options, label, [shape])
        for command, source in (("compress", "0.png"), ("decompress", "0.mlic")):
            run = mlic(command, folder / source, "--model", model)
            report(f"{label}, {command} ({run.seconds:.1f} s): peak memory", run.gigabytes, "GB", 1.5)


def full(options: argparse.Namespace) -> None:
    floors, times = [], []
    for _ in range(2):
        floor = json.loads(subprocess.run(shlex.split(options.floor), capture_output=True, check=True).stdout)
        floors.append([floor["encode"], floor["decode"]])
        times.append(json.loads(python("-c", _ROUND_TRIP, options.checkpoint, options.image, 4).output))
    for step, ours, theirs in zip(("encode", "decode"), np.min(times, axis=0), np.min(floors, axis=0), strict=True):
        report(f"full model, warm {step}: {ours:.2f} s / PyTorch's floor of {theirs:.2f} s", ours / theirs, "×", 0.7)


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
        (old := options.work / RELEASE).mkdir()
        options.old = old
        archive = subprocess.run(["git", "archive", RELEASE, "mlic_jax"], cwd=TREE, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        for name in options.names or benchmarks:
            benchmarks[name](options)


if __name__ == "__main__":
    main()
