"""Other processes to code a folder's pictures in.

A light model makes many small calls to NumPy, and between them threads queue for Python's lock. So this process codes
one picture at a time, and each further thread hands its picture to a process of its own.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar

from mlic_jax.cli import tuning
from mlic_jax.cli.common import USER_ERRORS
from mlic_jax.engine import threads, workload

if TYPE_CHECKING:
    from mlic_jax.coding.encoder import Coder

R = TypeVar("R")
_LEAST_PIXELS = 2_000_000  # in the whole job. Fewer are done before a process has started
_ONE_CORE = {"MLIC_THREADS": "1", "NPROC": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}


class Processes:
    """They start as they are needed. Where one fails, its work is done here."""

    def __init__(self, allowed: bool) -> None:
        self._allowed, self._here = allowed, threading.Lock()
        self._started: list[subprocess.Popen[bytes]] = []
        self._idle: list[subprocess.Popen[bytes]] = []

    def run(self, function: Callable[..., R], coder: "Coder", *arguments: Any, pixels: int) -> R:
        """`function(coder, *arguments)`, for one picture of a list. `coder` is the same in every call."""
        if not (self._allowed and pixels * workload.place()[1] >= _LEAST_PIXELS and _queues(coder)):
            return function(coder, *arguments)
        with workload.shared_among(threads.count()):  # each process would compile for itself
            return self._here_or_apart(function, coder, *arguments)

    def _here_or_apart(self, function: Callable[..., R], coder: "Coder", *arguments: Any) -> R:
        if self._here.acquire(blocking=False):
            try:
                return function(coder, *arguments)
            finally:
                self._here.release()
        try:
            outcome = self._ask(coder, (function, arguments, workload.PLACES.get()))
        except (OSError, EOFError, pickle.UnpicklingError):
            self._allowed = False
            threads.check_wanted()
            return function(coder, *arguments)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _ask(self, coder: "Coder", request: Any) -> Any:
        try:
            process = self._idle.pop()
        except IndexError:
            self._started.append(process := _start())
            _send(process.stdin, coder.model)
        _send(process.stdin, request)
        outcome = pickle.load(process.stdout)  # type: ignore[arg-type]
        self._idle.append(process)
        return outcome

    def close(self) -> None:
        self._allowed = False
        for process in self._started:
            process.kill()
        for process in self._started:
            with contextlib.suppress(OSError, ValueError), process:  # closes its pipes, and waits
                pass


def _queues(coder: "Coder") -> bool:
    """Compiled code does not, and the paper's model makes few enough calls. Its weights are also dear to copy."""
    from mlic_jax.engine.choice import mode

    return getattr(coder.config, "transforms", None) == "lapped" and mode() != "always"


def _start() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {__name__} as module; module.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | _ONE_CORE | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )


def _send(pipe: Any, message: Any) -> None:
    pickler = pickle.Pickler(pipe, pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = {MappingProxyType: lambda tags: (dict, (dict(tags),))}
    pickler.dump(message)
    pipe.flush()


def serve() -> None:
    """Answers requests until its input ends. It writes no file, so it may be killed at any time."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed is taken for an answer
    tuning.tune_process()
    from mlic_jax.coding.encoder import coder_for

    coder = coder_for(pickle.load(sys.stdin.buffer))
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        function, arguments, places = pickle.load(sys.stdin.buffer)
        workload.PLACES.set(places)
        try:
            outcome = function(coder, *arguments)
        except USER_ERRORS as error:
            outcome = error
        _send(answers, outcome)
