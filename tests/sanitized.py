"""Runs a module on kernels built with AddressSanitizer and UBSan, by the system's compiler.

LD_PRELOAD="$(cc -print-file-name=libasan.so) $(cc -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \\
    python -m tests.sanitized FOLDER MODULE ...
"""

import runpy
import sys
import threading
from pathlib import Path

import numpy as np

from mlic_jax.engine import kernels
from mlic_jax.engine.kernels import build

folder, module, *arguments = sys.argv[1:]
compiler = ["env", "-u", "LD_PRELOAD", "cc", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
guard = ["-include", "sanitizer/asan_interface.h", "-DGUARD=__asan_poison_memory_region"]
build.build(Path(folder), build.this_machine(), [*compiler, "-DUNROLLED=", *guard])
kernels._folder = lambda: Path(folder)
kernels.empty = np.empty  # with no slack for an overrun to hide in
this_thread = threading.local()


def fresh_scratch(size):
    this_thread.memory = np.empty(max(size, 1024), np.uint8)  # NumPy would reuse a smaller one, guards and all
    return this_thread.memory.ctypes.data


kernels._scratch = fresh_scratch
sys.argv[1:] = arguments
runpy.run_module(module, run_name="__main__", alter_sys=True)
