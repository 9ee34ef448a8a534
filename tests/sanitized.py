"""Runs a module on kernels built with AddressSanitizer and UBSan, by the system's compiler.

LD_PRELOAD="$(cc -print-file-name=libasan.so) $(cc -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \\
    python -m tests.sanitized FOLDER MODULE ...
"""

import runpy
import sys
from pathlib import Path

import numpy as np

from mlic_jax.engine import kernels
from mlic_jax.engine.kernels import build

folder, module, *arguments = sys.argv[1:]
compiler = ["env", "-u", "LD_PRELOAD", "cc", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
build.build(Path(folder), build.this_machine(), [*compiler, "-DUNROLLED="])
kernels._folder = lambda: Path(folder)
kernels.empty = np.empty  # with no slack for an overrun to hide in
sys.argv[1:] = arguments
runpy.run_module(module, run_name="__main__", alter_sys=True)
