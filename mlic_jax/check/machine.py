"""What JAX sees of this machine, and what it misses."""

import contextlib
import importlib.metadata
import os
import platform
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax

from mlic_jax import __version__
from mlic_jax.runtime import programs

_PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "libtpu", "flax", "optax", "numpy")
_VARIABLES = ("JAX_PLATFORMS", "XLA_FLAGS", "LIBTPU_INIT_ARGS", "CUDA_VISIBLE_DEVICES", "NVIDIA_TF32_OVERRIDE")
_GOOGLE, _NVIDIA, _DISPLAY = "0x1ae0", "0x10de", "0x03"  # two PCI vendors, and a class
_TPUS = {"0x0027", "0x005e", "0x0062", "0x0063", "0x006f", "0x0076", "0x007c", "0x0083"}  # PCI ids, from v3 to v8


def kinds() -> list[Any]:
    """Returns one of this host's devices of each kind. The CPU comes last."""
    found: dict[str, Any] = {}
    for device in (*jax.local_devices(), programs.host()):
        found.setdefault(device.device_kind, device)
    return list(found.values())


def devices() -> list[dict[str, Any]]:
    """Describes the devices of every host."""
    return [{"platform": d.platform, "kind": d.device_kind, "process": d.process_index} for d in jax.devices()]


def software() -> dict[str, Any]:
    """Describes the software, for a bug report. It names no host, user or folder of its own accord."""
    versions = {"mlic-jax": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return {
        "system": platform.platform(),
        "backend": jax.local_devices()[0].client.platform_version,
        "versions": versions,
        "variables": {name: os.environ[name] for name in _VARIABLES if name in os.environ},
    }


def _installed(root: Path) -> list[str]:
    """Returns the kinds of accelerator that Linux shows."""
    cards = []
    for folder in root.glob("sys/bus/pci/devices/*"):
        with contextlib.suppress(OSError):
            cards.append([(folder / name).read_text().strip() for name in ("vendor", "device", "class")])
    driven = any(root.glob("dev/nvidia[0-9]*")) or (root / "usr/lib/wsl/lib/libcuda.so").exists()
    found = {
        "NVIDIA GPU": driven,
        "NVIDIA card": not driven and any(vendor == _NVIDIA and kind.startswith(_DISPLAY) for vendor, _, kind in cards),
        "AMD GPU": (root / "dev/kfd").exists(),
        "TPU": any(vendor == _GOOGLE and device in _TPUS for vendor, device, _ in cards),
    }
    return [kind for kind, is_there in found.items() if is_there]


def warnings(platforms: Collection[str], root: Path = Path("/")) -> list[str]:
    """Returns a warning for each accelerator that this machine has, and that is not among JAX's `platforms`."""
    remedies = {
        "NVIDIA GPU": 'pip install ".[cuda]"',
        "NVIDIA card": "install its driver, or give this container the GPU",
        "AMD GPU": "install JAX for ROCm",
        "TPU": 'pip install ".[tpu]"',
    }
    hiding = [name for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES") if name in os.environ]
    first = f"see whether {' or '.join(hiding)} hides it, or else " if hiding else ""
    return [
        f"JAX does not see this machine's {kind}, so it is not checked; {first}{remedies[kind]}"
        for kind in _installed(root)
        if ("tpu" if kind == "TPU" else "gpu") not in platforms
    ]
