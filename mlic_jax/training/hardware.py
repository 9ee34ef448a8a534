"""The devices that a step is compiled for: this machine's, or GPUs and TPUs that are not there.

XLA's compilers need only a description of a device. For a GPU that is not there, they cannot time kernels against each
other, so the program differs a little from the one that a real card would get.
"""

import contextlib
import importlib.util
import math
import os
import re
from typing import Any, NamedTuple

import jax
import psutil
from jax.experimental import topologies

from mlic_jax.errors import MlicError, first_line
from mlic_jax.runtime import hosts, threads
from mlic_jax.training import mesh

_CARDS_IN_A_HOST = 8
_JAX_SHARE = 0.75  # of a GPU's memory, by default
_TPU_GIB = {"v4": 32, "v5e": 16, "v5p": 95, "v6e": 32}  # on one chip, from Google's documentation


class Hardware(NamedTuple):
    devices: list[Any]
    memory: float  # the bytes that a run may use on each, or infinity if there is no telling


class _Card(NamedTuple):
    name: str
    generation: int  # the major number of its compute capability
    memory: int
    bytes_per_second: int
    cores: int
    lanes: int  # in each core
    gigahertz: float
    cache: int
    shared_memory: int  # in each core


_CARDS = {  # as the driver reports them, from xla/backends/gpu/target_config in openxla/xla
    "h100": _Card("NVIDIA H100 80GB HBM3", 9, 84_942_979_072, 3_352_320_000_000, 132, 128, 1.98, 50 << 20, 228 << 10),
    "a100-40": _Card("NVIDIA A100-SXM4-40GB", 8, 42_331_013_120, 1_555_200_000_000, 108, 64, 1.41, 40 << 20, 164 << 10),
}


def present() -> Hardware:
    """Returns the devices of all hosts, with the least memory that any has free. Every host must call it."""
    return Hardware(mesh.every_device(), min(hosts.gather(min(map(_free_memory, jax.local_devices())))))


def _free_memory(device: Any) -> float:
    if device.platform == "cpu":
        return _host_memory() / jax.local_device_count()
    stats = device.memory_stats() or {}  # not every allocator keeps any
    return (stats.get("bytes_limit") or math.inf) - stats.get("bytes_in_use", 0)


def _host_memory() -> int:
    """Returns the machine's memory, or a container's share of it."""
    limits = [psutil.virtual_memory().total]
    for controllers, folder in threads.control_groups():
        with contextlib.suppress(OSError, ValueError):  # no limit is "max"
            limits.append(int((folder / ("memory.limit_in_bytes" if controllers else "memory.max")).read_text()))
    return min(limits)


def absent(name: str) -> Hardware:
    """Returns devices that can be compiled for, and that run nothing: "h100", "a100-40:8", "v5e:4x8" and the like.

    Call it before JAX has started its devices. It keeps JAX on the CPU, so that a real card is left alone.
    """
    kind, _, size = name.partition(":")
    if kind in _CARDS and re.fullmatch(r"[^:]+(:[1-9][0-9]{0,3})?", name):
        return _gpus(_CARDS[kind], int(size or 1))
    if kind in _TPU_GIB and re.fullmatch(r"[1-9][0-9]?(x[1-9][0-9]?){1,2}", size):
        return _tpus(kind, name)
    raise MlicError(
        f"unknown hardware {name!r}. Name {' or '.join(_CARDS)}, with :N for several, "
        f"or a TPU slice such as v5e:4x8, of {', '.join(_TPU_GIB)}"
    )


def _gpus(card: _Card, count: int) -> Hardware:
    machines, odd = divmod(count, min(count, _CARDS_IN_A_HOST))
    if odd:
        raise MlicError(f"{count} cards do not fill hosts of {_CARDS_IN_A_HOST}")
    if not any(importlib.util.find_spec(f"jax_cuda{release}_plugin") for release in (12, 13)):
        raise MlicError('compiling for a GPU needs XLA\'s compiler for it, but no card: pip install ".[cuda13]"')
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    devices = _described("any", "cuda", target_config=_description(card), topology=f"1x{machines}x{count // machines}")
    share = os.environ.get("XLA_CLIENT_MEM_FRACTION") or os.environ.get("XLA_PYTHON_CLIENT_MEM_FRACTION") or _JAX_SHARE
    return Hardware(devices, card.memory * float(share))


def _tpus(kind: str, name: str) -> Hardware:
    if not importlib.util.find_spec("libtpu"):
        raise MlicError('compiling for a TPU needs XLA\'s compiler for it, but no chip: pip install ".[tpu]"')
    # Without these, libtpu asks a cloud's metadata server where it is.
    os.environ |= {
        "TPU_SKIP_MDS_QUERY": "1",
        "TPU_ACCELERATOR_TYPE": "v5litepod-32",
        "TPU_WORKER_HOSTNAMES": "localhost",
        "TPU_WORKER_ID": "0",
    }
    return Hardware(_described(name, "tpu"), _TPU_GIB[kind] << 30)


def _described(name: str, platform: str, **options: str) -> list[Any]:
    jax.config.update("jax_platforms", "cpu")
    try:
        return topologies.get_topology_desc(name, platform, **options).devices
    except (RuntimeError, NotImplementedError) as error:
        raise MlicError(f"XLA cannot compile for that hardware: {first_line(error)}") from error


def _description(card: _Card) -> str:
    """Returns XLA's `GpuTargetConfigProto` as text. The numbers that stand in it hold for every recent card."""
    features = "ACCELERATED_FEATURES" if card.generation >= 9 else "NONE"
    return f"""
        platform_name: "CUDA"
        device_description_str: "{card.name}"
        dnn_version_info {{ major: 9 minor: 10 }}
        gpu_device_info {{
            cuda_compute_capability {{ major: {card.generation} feature_extension: {features} }}
            device_memory_size: {card.memory} memory_bandwidth: {card.bytes_per_second} l2_cache_size: {card.cache}
            core_count: {card.cores} fpus_per_core: {card.lanes} clock_rate_ghz: {card.gigahertz}
            shared_memory_per_core: {card.shared_memory} shared_memory_per_block: 49152
            shared_memory_per_block_optin: {card.shared_memory - 1024}
            threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
            registers_per_block_limit: 65536 registers_per_core_limit: 65536
            block_dim_limit_x: {2**31 - 1} block_dim_limit_y: 65535 block_dim_limit_z: 65535
        }}"""
