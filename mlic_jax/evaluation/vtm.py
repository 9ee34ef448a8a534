"""The paper's anchor: the user's own build of VTM, the reference software of VVC, coding intra in YUV 4:4:4.

VTM takes minutes to encode a picture and a moment to decode it. So each bitstream is kept in the user's cache, under a
hash of all that decides it, and is decoded afresh for every run.
"""

import base64
import contextlib
import functools
import hashlib
import json
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from mlic_jax.errors import MlicError
from mlic_jax.evaluation.classical import Sweep
from mlic_jax.evaluation.scores import Outcome
from mlic_jax.images.picture import Picture
from mlic_jax.runtime import threads, workload
from mlic_jax.storage.files import cache_folder, check_writable, write_atomically

_QPS = (47, 42, 37, 32, 27, 22)
_HIGH_QPS = (17, 12)  # to reach as far as qualities past 6
_CONFIG = "encoder_intra_vtm.cfg"
_OPTIONS = ("-fr", "1", "-f", "1", "--InputChromaFormat=444", "--InputBitDepth=8", "--ConformanceWindowMode=1")

_LUMA = np.array([0.2126, 0.7152, 0.0722])  # ITU-R BT.709
_TO_YUV = np.array([_LUMA, ([0, 0, 1] - _LUMA) / (2 - 2 * _LUMA[2]), ([1, 0, 0] - _LUMA) / (2 - 2 * _LUMA[0])])
_ZERO = np.array([0, 128, 128])


def to_yuv(rgb: np.ndarray) -> np.ndarray:
    """Returns the planes [3, h, w] of a picture [h, w, 3], in 8 bits at full range."""
    return _rounded(rgb @ _TO_YUV.T + _ZERO).transpose(2, 0, 1)


def to_rgb(planes: np.ndarray) -> np.ndarray:
    return _rounded((planes.transpose(1, 2, 0) - _ZERO) @ np.linalg.inv(_TO_YUV).T)


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.rint(values).clip(0, 255).astype(np.uint8)


class Vtm:
    """The build in `folder`, which is VTM's source tree or its bin/. Opening one refuses what could not run."""

    def __init__(self, folder: Path) -> None:
        folder = folder.expanduser().resolve()
        programs = [folder / "bin", folder]
        self._encoder = _find(programs, "EncoderAppStatic", "EncoderApp", "EncoderApp.exe")
        self._decoder = _find(programs, "DecoderAppStatic", "DecoderApp", "DecoderApp.exe")
        self._config = _find([folder / "cfg", folder, folder.parent / "cfg"], _CONFIG)
        self._build = [hashlib.sha256(path.read_bytes()).hexdigest() for path in (self._encoder, self._config)]
        banner = subprocess.run([self._encoder], stdin=subprocess.DEVNULL, capture_output=True).stdout
        version = re.search(rb"VTM Encoder Version (\d[\w.]*)", banner)
        if not version:
            raise MlicError(f"{self._encoder} does not run, or does not say which version of VTM's encoder it is")
        self.name = f"VTM-{version[1].decode()}"
        self._cache = cache_folder() / "vtm"
        check_writable(self._cache / "any.json", replace=True)
        self._cache.mkdir(0o700, parents=True, exist_ok=True)  # since it holds the user's pictures

    def sweep(self, high: bool) -> Sweep:
        qps = _QPS + (_HIGH_QPS if high else ())

        def trial(image: np.ndarray) -> list[Outcome]:
            round_trip = functools.partial(self.round_trip, Picture(image).rgb())
            return list(workload.spread(round_trip, qps, self.name, "QP"))

        how = f"{self.name}; {_CONFIG}, in 8-bit YUV 4:4:4 (BT.709, full range); QP {', '.join(map(str, qps))}"
        return Sweep(f"{self.name} (measured)", how, [f"vtm-qp{qp}" for qp in qps], trial, timed=False)

    def round_trip(self, rgb: np.ndarray, qp: int) -> Outcome:
        planes = to_yuv(rgb)
        with tempfile.TemporaryDirectory(prefix="mlic-vtm-") as name:
            folder = Path(name)
            stream, encoding_time = self._encoded(planes, qp, folder)
            (folder / "in.bin").write_bytes(stream)
            decoding_time = _run(self._decoder, ["-b", "in.bin", "-o", "out.yuv", "-d", "8"], folder, "out.yuv")
            decoded = np.fromfile(folder / "out.yuv", np.uint8)
        if decoded.size != planes.size:
            raise MlicError(f"{self._decoder} wrote {decoded.size:,} samples, and the picture has {planes.size:,}")
        pixels = to_rgb(decoded.reshape(planes.shape))
        return Outcome(pixels, 8 * len(stream), len(stream), encoding_time, decoding_time)

    def _encoded(self, planes: np.ndarray, qp: int, folder: Path) -> tuple[bytes, float]:
        """Returns the bitstream, and the seconds that it took when it was made."""
        options = ["-q", str(qp), "-wdt", str(planes.shape[2]), "-hgt", str(planes.shape[1]), *_OPTIONS]
        samples = planes.tobytes()
        path = self._cache / f"{hashlib.sha256(repr([self._build, options]).encode() + samples).hexdigest()}.json"
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):  # it is absent, or damaged
            kept = json.loads(path.read_bytes())
            return base64.b64decode(kept["stream"]), float(kept["seconds"])
        (folder / "in.yuv").write_bytes(samples)
        files = ["-c", str(self._config), "-i", "in.yuv", "-b", "out.bin", "-o", "preview.yuv"]
        seconds = _run(self._encoder, [*files, *options], folder, "out.bin")
        stream = (folder / "out.bin").read_bytes()
        write_atomically(path, json.dumps({"stream": base64.b64encode(stream).decode(), "seconds": seconds}).encode())
        return stream, seconds


def _find(folders: list[Path], *names: str) -> Path:
    for path in (folder / name for folder in folders for name in names):
        if path.is_file():
            return path
    raise MlicError(
        f"there is no {names[0]} in {folders[0]} or {folders[1]}; give --vtm the folder where VTM was built"
    )


def _run(program: Path, options: list[str], folder: Path, output: str) -> float:
    """Runs it in `folder`, where it must write `output`, and returns its seconds. It ends if this run does."""
    start = time.perf_counter()
    with (
        open(folder / "log", "wb") as log,
        subprocess.Popen([program, *options], cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log) as process,
    ):
        try:
            while process.returncode is None:
                threads.raise_if_abandoned()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(0.2)
        finally:
            process.kill()
    if process.returncode or not (folder / output).is_file() or not (folder / output).stat().st_size:
        last_words = (folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
        raise MlicError(f"{program.name} failed, with status {process.returncode}: {last_words}")
    return time.perf_counter() - start
