"""Compiles training steps and the codec for a TPU v5e 4×8 slice. It needs `jax[tpu]`, and no TPU.

    python -m benchmarks.tpu [modules] [train] [derived] [codec] [on_device] [key=value...]

libtpu looks for a cloud metadata server, so on Linux run this under `unshare -n`.
"""

import dataclasses
import functools
import os
import re
import sys
from collections.abc import Callable
from typing import Any

os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-32",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}

import jax
import numpy as np
import optax
from jax.experimental import topologies

import mlic_jax
from benchmarks.common import codec_programs, report
from mlic_jax.check import subjects
from mlic_jax.derived.machines import Given, Machines
from mlic_jax.evaluation.complexity import module_costs
from mlic_jax.model import contexts, layers, transforms
from mlic_jax.model.mlic import param_shapes
from mlic_jax.model.priors import find_medians
from mlic_jax.training.config import TrainConfig, read_config
from mlic_jax.training.mesh import sharded_step, state_shapes
from mlic_jax.training.step import optimizer
from mlic_jax.weights.tensors import Model

CONFIG = read_config("mlicpp_mse_5", [word for word in sys.argv[1:] if "=" in word])
DEVICES = topologies.get_topology_desc("v5e:4x8", "tpu").devices
CLOCK, PEAK = 1.5e9, 197e12  # of a v5e, from Google's data sheet: cycles, and bfloat16 operations, a second


def estimate(function: Callable[..., Any], *shapes: Any) -> tuple[float, float]:
    """Seconds on one chip, as the sum of the compiler's own estimates of its operations' cycles; and its work."""
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh(DEVICES[:1], "one"), jax.sharding.PartitionSpec())
    placed = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes)
    with jax.default_matmul_precision(CONFIG.precision):
        compiled = jax.jit(function).lower(*placed).compile()
    cycles = sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', compiled.as_text())))
    return cycles / CLOCK, compiled.cost_analysis()["flops"]


def both_ways(module: Any, params: Any, *inputs: tuple[int, ...]) -> tuple[float, float]:
    def loss(params: Any, *inputs: Any) -> Any:
        return (module.apply({"params": params}, *inputs) ** 2).sum()

    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in inputs)
    return estimate(jax.grad(loss, range(1 + len(inputs))), params, *shapes)


def modules() -> None:
    """One crop on each chip, forwards and backwards. The middle slice stands for all.

    A whole transform takes many minutes to compile, so one residual block stands for g_a and g_s, scaled by MACs.
    """
    model, shapes = CONFIG.model, param_shapes(CONFIG.model)
    n, m, s, count = model.channels, model.latent_channels, model.context_width, len(model.slices)
    middle, done, state = shapes["mem"][f"slices_{count // 2}"], count // 2 * s, state_shapes(CONFIG)

    def update(gradients: Any, moments: Any, params: Any, average: Any) -> Any:
        updates, moments = optimizer(CONFIG, True).update(gradients, moments, params)
        params = optax.apply_updates(params, updates)
        return moments, params, optax.incremental_update(params, average, 0.001), find_medians(params["prior"])

    fixed = estimate(update, state.params, state.optimizer, state.params, state.average)
    for crop in (CONFIG.crop, CONFIG.late_crop):
        side, total, costs = crop // 16, 0.0, module_costs(model, crop, crop)
        blocks = sum(costs[name].macs + costs[name].other_macs for name in ("g_a", "g_s")) / (18 * (n * crop // 4) ** 2)
        cells = functools.partial(lambda side, channels: (1, side, side, channels), side)
        parts = {
            "g_a and g_s": (blocks, transforms.Residual(n), shapes["g_a"]["block3"], (1, crop // 4, crop // 4, n)),
            "h_a": (1, transforms.HyperAnalysis(model), shapes["h_a"], cells(m)),
            "h_s": (1, transforms.HyperSynthesis(model), shapes["h_s"], (1, side // 4, side // 4, n)),
            "channel context": (
                count - 1,
                layers.Stack((*model.channel_widths, 4 * s)),
                middle["channel"],
                cells(done),
            ),
            "local context": (count, contexts.LocalContext(model), middle["local"], cells(s)),
            "intra-slice context": (count - 1, contexts.IntraContext(model), middle["intra"], cells(s), cells(s)),
            "inter-slice context": (count - 1, contexts.InterContext(model), middle["inter"], cells(done)),
            "entropy parameters": (
                2 * count,
                layers.Stack((*model.parameter_widths, 2 * s), 1),
                middle["parameters_anchor"],
                (1, side, side // 2, 2 * m + 6 * s),
            ),
            "residual prediction": (
                2 * count,
                layers.Stack((*model.residual_widths, s)),
                middle["lrp_anchor"],
                cells(m + done + s),
            ),
            "optimiser and average": (1,),
        }
        for name, (times, *what) in parts.items():
            seconds, work = both_ways(*what) if what else fixed
            total += times * seconds
            report(f"crop {crop}: {name}, at {work / seconds / PEAK:.1%} of peak", 1000 * times * seconds, "ms")
        report(f"crop {crop}: one step, without communication", 1000 * total, "ms")


def train(config: TrainConfig = CONFIG) -> None:
    rows = functools.partial(jax.ShapeDtypeStruct, (config.batch_size,))
    image = jax.ShapeDtypeStruct((config.batch_size, config.late_crop, config.late_crop, 3), np.uint8)
    batch = {"image": image, "number": rows(np.int32), "bad_files": rows(np.int32), "stop": rows(bool)}
    compiled = sharded_step(config, DEVICES).lower(state_shapes(config), batch).compile()
    memory = compiled.memory_analysis()
    needed = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    needed += memory.temp_size_in_bytes + memory.generated_code_size_in_bytes
    report(f"memory on each of {len(DEVICES)} chips, batch {image.shape}", needed / 1e9, "GB", 16)
    report("work in one step, on all chips", compiled.cost_analysis()["flops"] * len(DEVICES) / 1e12, "TFLOP")
    if needed > 16e9:
        sys.exit("the step does not fit a chip")


def derived() -> None:
    """The same recipe, for the small forward pass of `mlic check`."""
    train(dataclasses.replace(CONFIG, model=subjects.model("derived").config))


def codec() -> None:
    """The embedded model, and the paper's at full width with the two slices that hold every kind of module."""
    config = mlic_jax.ModelConfig(slices=(32, 32))
    zeros = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), param_shapes(config))
    for name, model in (("embedded", subjects.model("embedded")), ("paper", Model(config, zeros))):
        calls = list(codec_programs(model, "tpu"))
        for _, program, arguments in calls:
            program.lower(DEVICES[0], *arguments).compile()
        report(f"{name}: programs compiled for the TPU", len(calls))


def on_device() -> None:
    """A derived codec with `portable=False`."""
    forward = functools.partial(subjects.Gated().apply, method="with_latent")
    machines = Machines(forward, {"params": subjects.model("derived").params}, "lax")
    compiled = machines.at((512, 768, 3), Given(), portable=False).compiled()
    for program, shapes in compiled.items():
        program.lower(DEVICES[0], *shapes).compile()
    report("portable=False: programs compiled for the TPU", len(compiled))


if __name__ == "__main__":
    benchmarks = {function.__name__: function for function in (modules, train, derived, codec, on_device)}
    for chosen in [word for word in sys.argv[1:] if "=" not in word] or benchmarks:
        benchmarks[chosen]()
