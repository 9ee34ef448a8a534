"""Compiles the kernels, with Zig's C compiler from PyPI. The build hook runs this file alone, outside its package.

python mlic_jax/engine/kernels/build.py FOLDER [SYSTEM-ARCHITECTURE ...]
"""

import concurrent.futures
import hashlib
import importlib.util
import os
import platform
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path

SOURCES = Path(__file__).parent
_AVX2 = ["-mavx2", "-mfma"]
# Each architecture's instruction sets, from the plainest to the fastest.
SETS = {
    "x86_64": {
        "plain": ["-DPLAIN"],
        "avx2": _AVX2,
        "avx512": [*_AVX2, "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl", "-mavx512vnni"],
    },
    "aarch64": {"plain": ["-DPLAIN"], "neon": []},
}
_MACOS = "11.0"  # the oldest that the libraries run on
# Zig's name for each system, a library's ending there, and how it is linked: without the C library where that may be.
_SYSTEMS = {
    "linux": ("linux-gnu.2.17", "so", ["-nostdlib"]),
    "darwin": (f"macos.{_MACOS}", "dylib", []),
    "windows": ("windows-gnu", "dll", ["-nostdlib", "-rtlib=compiler-rt"]),
}
# The exact series need every product and sum rounded alone.
_FLAGS = ["-O2", "-shared", "-fPIC", "-ffreestanding", "-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing"]
_FLAGS += ["-fvisibility=hidden", "-fno-stack-protector", "-Wno-psabi"]


def this_machine() -> str:
    """Returns the interpreter's target. On Windows, `platform.machine` is the processor, even under emulation."""
    system = platform.system().lower()
    architecture = sysconfig.get_platform().removeprefix("win-") if system == "windows" else platform.machine().lower()
    return f"{system}-" + {"amd64": "x86_64", "arm64": "aarch64", "win32": "x86"}.get(architecture, architecture)


def wheel_platform(target: str) -> str:
    """Returns the platform tag of a wheel that holds this machine's libraries."""
    if target.startswith("darwin"):  # Python's own tag may claim an older macOS, or both architectures
        return f"macosx_{_MACOS.replace('.', '_')}_" + target.removeprefix("darwin-").replace("aarch64", "arm64")
    return sysconfig.get_platform().replace("-", "_").replace(".", "_")


def sets_of(target: str) -> dict[str, list[str]]:
    return SETS.get(target.partition("-")[2], {"plain": ["-DPLAIN"]})


def _source() -> str:
    return "".join(path.read_text(encoding="utf-8") for path in sorted(SOURCES.glob("*.[ch]")))


def file_name(target: str, instructions: str) -> str:
    """Returns a library's name. It holds a hash of the source, so a library that is out of date is never loaded."""
    digest = hashlib.sha256(repr((_source(), _FLAGS, SETS, _SYSTEMS)).encode()).hexdigest()[:12]
    return f"{target}-{instructions}-{digest}.{_SYSTEMS.get(target.partition('-')[0], ('', 'so'))[1]}"


def compiler(target: str) -> list[str]:
    """Returns the command for Zig's compiler, or failing that for this machine's own."""
    system, _, architecture = target.partition("-")
    if system in _SYSTEMS and importlib.util.find_spec("ziglang"):
        name, _, linking = _SYSTEMS[system]
        return [sys.executable, "-m", "ziglang", "cc", "-target", f"{architecture}-{name}", "-s", *linking]
    return ["cc"]


def build(folder: Path, target: str, command: Sequence[str] = ()) -> list[Path]:
    """Builds a library for each of the target's instruction sets. Each appears whole or not at all."""

    def one(instructions: str) -> Path:
        path = folder / file_name(target, instructions)
        if not path.exists():
            with tempfile.TemporaryDirectory(dir=folder) as work:
                options = [*_FLAGS, *sets_of(target)[instructions], "-o", os.path.join(work, path.name)]
                subprocess.run([*(command or compiler(target)), *options, SOURCES / "library.c"], check=True)
                os.replace(os.path.join(work, path.name), path)
        return path

    folder.mkdir(parents=True, exist_ok=True)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        return list(pool.map(one, sets_of(target)))


if __name__ == "__main__":
    for name in sys.argv[2:] or [this_machine()]:
        print(*build(Path(sys.argv[1]), name), sep="\n")
