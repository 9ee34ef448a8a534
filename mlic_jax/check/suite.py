"""Every check on every kind of device, with what to try when one fails."""

import contextlib
import functools
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from mlic_jax.check import files, learning, machine, speed
from mlic_jax.errors import first_line
from mlic_jax.runtime import compile_cache, environment, hosts, programs
from mlic_jax.training import mesh
from mlic_jax.training.recipes import RECIPES, read_config

_REPORT = "report it, with the output of `mlic check --json`"
_CODING = f"code with MLIC_COMPILE=never, which uses the kernels, and {_REPORT}"
_FLOAT = {
    "float32": f"unset XLA_FLAGS, NVIDIA_TF32_OVERRIDE and whatever else lowers precision, or update JAX; or {_REPORT}",
    "bfloat16": f'train with dtype = "float32", and {_REPORT}',
}
_TOGETHER = f"test the links between the devices (on GPUs, with NCCL_DEBUG=WARN), or train on one; or {_REPORT}"


class Check(NamedTuple):
    name: str
    device: Any
    run: Callable[[], list[str]]
    advice: str


def checks() -> Iterator[Check]:
    for place, device in enumerate(machine.kinds()):
        for name in ("embedded", "paper", "derived"):
            for label, run in (("golden file", files.golden), ("file to and from the kernels", files.crossing)):
                yield Check(f"{name} model: {label}", device, functools.partial(run, name, device), _CODING)
        staged = functools.partial(files.on_device, "derived", device)
        yield Check("derived model: file with portable=False", device, staged, f"keep portable=True, and {_REPORT}")
        devices = tuple(mesh.every_device()) if place == 0 else (device,)
        among = f"{len(devices)} devices against one" if devices[1:] else "one device"
        for name, dtype in itertools.product(("paper", "derived"), learning.TOLERANCES):
            title, advice = f"{name} model, {dtype}", _FLOAT[dtype]
            for label, compare in (("forward pass", learning.forward), ("gradient", learning.gradient)):
                yield Check(f"{title}: {label}", device, functools.partial(compare, name, dtype, device), advice)
            step = functools.partial(learning.step, name, dtype, device, devices)
            yield Check(f"{title}: training step on {among}", device, step, _TOGETHER if devices[1:] else advice)


def timings(figures: dict[str, Any]) -> Iterator[Check]:
    """Returns the timings as checks, since they can run out of memory. They add their results to `figures`."""

    def record(key: str, measure: Callable[[], Any]) -> list[str]:
        figures[key] = measure()
        return []

    device, advice = jax.local_devices()[0], f"if memory ran out, end other jobs on the devices; or {_REPORT}"
    yield Check("speed of coding", device, lambda: record("coding", speed.coding), advice)
    training = functools.partial(speed.training, read_config(RECIPES / "mlicpp.toml"))
    yield Check("speed of the full model's training step", device, lambda: record("training", training), advice)


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """Runs the block with JAX's usual settings and random numbers, and with nothing cached."""
    with (
        tempfile.TemporaryDirectory() as empty,
        environment.variables(MLIC_CACHE_DIR=empty),
        programs.usual_settings(),
        compile_cache.kept_in(None),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
    ):
        yield


def outcome(check: Check) -> dict[str, Any]:
    """Runs a check, and gathers the results of every host, which must all call this. A check that raises has failed."""
    start = time.perf_counter()
    try:
        differences = check.run()
    except Exception as error:  # a driver or a compiler raises any kind
        differences = [f"it raised {type(error).__name__}: {first_line(error)}"]
    differences = from_every_host(differences)
    facts = {"name": check.name, "device": check.device.device_kind, "ok": not differences}
    trouble = {"differences": differences, "advice": check.advice} if differences else {}
    return facts | {"seconds": round(time.perf_counter() - start, 1)} | trouble


def from_every_host(lines: list[str]) -> list[str]:
    """Gathers every host's lines, each once. A line that only some hosts have names them."""
    said, merged = hosts.gather(lines), []
    for line in dict.fromkeys(itertools.chain(*said)):
        by = [str(process) for process, theirs in enumerate(said) if line in theirs]
        merged.append(line if len(by) == len(said) else f"process {', '.join(by)}: {line}")
    return merged
