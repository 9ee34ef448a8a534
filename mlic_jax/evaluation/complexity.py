"""Parameters and multiply-accumulates for each module, and how time and memory grow with the image."""

import collections
import concurrent.futures
import dataclasses
import importlib.util
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from mlic_jax import progress
from mlic_jax.derived import tails
from mlic_jax.derived.codec import plan_for
from mlic_jax.distributions import Normal
from mlic_jax.embedded.filterbank import FilterBank
from mlic_jax.engine.boxes import ceil_div
from mlic_jax.forward import calls
from mlic_jax.forward.config import RegisteredConfig
from mlic_jax.model import contexts, layers
from mlic_jax.model.config import BUILT_IN_TRANSFORMS, CELL, ModelConfig
from mlic_jax.model.families import family_of
from mlic_jax.model.mlic import MLIC
from mlic_jax.runtime import jaxprs
from mlic_jax.runtime.programs import memory_of
from mlic_jax.weights import configs
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.tensors import flatten

_PACKED = {"parameters_anchor", "parameters_nonanchor", "fusion", "proj", "slope"}


@dataclasses.dataclass
class Cost:
    parameters: int = 0
    macs: int = 0  # of convolutions and linear layers at every position, as the authors' model runs them
    other_macs: int = 0  # of attention and GDN


def _group(path: Sequence[str]) -> str:
    return path[2].removesuffix("_anchor").removesuffix("_nonanchor") if path[0] == "mem" else path[0]


def _attention_macs(module: nn.Module, config: ModelConfig, x: Any) -> int:
    s, positions = config.context_width, x.shape[1] * x.shape[2]
    if isinstance(module, contexts.LocalContext):
        return 2 * positions * config.window**4 * s
    if isinstance(module, contexts.IntraContext):
        positions, width, head = positions // 2, s, s // contexts.HEADS
    else:
        heads = getattr(module, "heads", None)
        width = heads * s if heads else x.shape[-1]
        head = width // config.inter_heads(width)
    return 2 * positions * width * (head if config.global_attention == "linear" else positions)


class Costs(NamedTuple):
    modules: dict[str, Cost]
    encoder: Cost  # its work, without parameters. Both sides run the entropy model
    decoder: Cost


def count_costs(config: configs.Config, height: int, width: int) -> Costs:
    if not isinstance(config, ModelConfig):
        return _registered_costs(cast(RegisteredConfig, config), height, width)
    modules = _mlic_costs(config, height, width)

    def side(*others: str) -> Cost:
        shared = modules.get("bank", Cost()).macs // 2  # each side runs the filter bank in one direction
        own = [cost for name, cost in modules.items() if name not in others]
        return Cost(0, sum(cost.macs for cost in own) - shared, sum(cost.other_macs for cost in own))

    return Costs(modules, side("g_s"), side("g_a", "h_a"))


def module_costs(config: configs.Config, height: int, width: int) -> dict[str, Cost]:
    return count_costs(config, height, width).modules


def _mlic_costs(config: ModelConfig, height: int, width: int) -> dict[str, Cost]:
    costs: dict[str, Cost] = collections.defaultdict(Cost)
    shapes = architecture_of(config).param_shapes()
    for name, value in flatten(shapes).items():
        costs[_group(name.split("/"))].parameters += value.size

    def count(call: Callable[..., Any], arguments: Any, options: Any, context: Any) -> Any:
        result, module = call(*arguments, **options), context.module
        if isinstance(module, FilterBank) and context.method_name in ("analyse", "synthesise"):
            costs["bank"].macs += 3 * height * width * (config.latent_channels + 2 * CELL)
        if context.method_name != "__call__":
            return result
        if isinstance(module, layers.Conv):
            packed = _PACKED & set(module.path) or module.path[2:4] == ("local", "mlp")
            costs[_group(module.path)].macs += (
                result.size * module.size**2 * arguments[0].shape[-1] * (1 + bool(packed))
            )
        elif isinstance(module, nn.Conv | nn.Dense):  # in a transform that has been edited
            costs[_group(module.path)].macs += (
                result.size * module.variables["params"]["kernel"].size // module.features
            )
        elif isinstance(module, layers.Depthwise):
            costs[_group(module.path)].macs += result.size * 9
        elif isinstance(module, layers.GDN):
            costs[_group(module.path)].other_macs += result.size * result.shape[-1]
        elif isinstance(module, contexts.LocalContext | contexts.IntraContext | contexts.InterContext):
            costs[_group(module.path)].other_macs += _attention_macs(module, config, arguments[0])
        return result

    with nn.intercept_methods(count):
        jax.eval_shape(MLIC(config).apply, {"params": shapes}, jax.ShapeDtypeStruct((1, height, width, 3), jnp.float32))
    if config.transforms not in BUILT_IN_TRANSFORMS:
        costs["g_a"].macs, costs["g_s"].macs = _own_macs(config, height, width)
    return dict(costs)


def _own_macs(config: ModelConfig, height: int, width: int) -> Iterator[int]:
    """Counts the MACs of a user's g_a and g_s, from every convolution and matrix product that they trace to."""
    family, cells = family_of(config), (ceil_div(height, CELL), ceil_div(width, CELL))
    shapes = {"g_a": (cells[0] * CELL, cells[1] * CELL, 3), "g_s": (*cells, config.latent_channels)}
    for name, shape in shapes.items():
        variables = {"params": family.transform_params(name, architecture_of(config).param_shapes())}
        x = jax.ShapeDtypeStruct((1, *shape), jnp.float32)
        traced = jax.make_jaxpr(family.transform(name, config).apply)(variables, x, 1.0)
        yield sum(map(jaxprs.macs, jaxprs.equations(traced)))


class _AllAtOnce(tails.Marking):
    """Marks what is coded. A raster-order context is counted once for each position, without a codec's idle lanes."""

    def parallel_context(self, value: jax.Array) -> jax.Array:
        return self(value, Normal(0, 1))


def _registered_costs(config: RegisteredConfig, height: int, width: int) -> Costs:
    """Counts a registered model's costs, on either side of its codec. A product of two activations is attention."""
    modules: dict[str, Cost] = collections.defaultdict(Cost)
    shapes = config.param_shapes()
    for name, value in flatten(shapes).items():
        modules[name.split("/")[0]].parameters += value.size
    with nn.module.override_named_call(True):
        plan = plan_for(
            lambda params, x, _: calls.run(config.forward, params, x, _AllAtOnce()),
            shapes,
            (height, width, 3),
            check=False,
        )
    owners = {
        value: path[0].key for value, (path, _) in zip(plan.weights, jax.tree.leaves_with_path(shapes), strict=True)
    }
    encoder, decoder = Cost(), Cost()
    for index, node in enumerate(plan.graph.nodes):
        owner = next((owners[value] for value in node.inputs if value in owners), None)
        if owner and plan.fixed.issuperset(node.inputs):
            owners |= dict.fromkeys(node.outputs, owner)
        if not (macs := jaxprs.macs(node.equation)):
            continue
        scopes = "/".join(str(each.source_info.name_stack) for each in (*node.around[::-1], node.equation))
        names = (scope.partition(".")[0] for scope in scopes.split("/"))  # which NNX's layers do not leave
        payers = [modules[next((name for name in names if name in shapes), owner or "rest")]]
        payers += [encoder] if index in plan.exact or index in plan.analysis else []
        payers += [decoder] if index in plan.exact or index in plan.synthesis else []
        for cost in payers:
            if plan.fixed.isdisjoint(node.inputs):
                cost.other_macs += macs
            else:
                cost.macs += macs
    return Costs(dict(modules), encoder, decoder)


def _profile(config: ModelConfig, side: int, run: bool, memory_gb: float) -> dict[str, Any]:
    """Profiles one forward pass. It gets a process of its own, so that the peak memory is its own."""
    shapes, x = architecture_of(config).param_shapes(), jax.ShapeDtypeStruct((1, side, side, 3), jnp.float32)
    compiled = jax.jit(lambda params, x: MLIC(config).apply({"params": params}, x)[:4]).lower(shapes, x).compile()
    peak = memory_of(compiled)
    row = {"seconds": None, "peak_gb": peak / 1e9, "measured": run and peak / 1e9 <= memory_gb}
    if row["measured"]:
        random = np.random.default_rng(0)  # the cost does not depend on the values
        inputs = jax.device_put(jax.tree.map(lambda s: 0.01 * random.random(s.shape, np.float32), (shapes, x)))
        for _ in range(2):
            start = time.perf_counter()
            jax.block_until_ready(compiled(*inputs))
        row |= {"seconds": time.perf_counter() - start, "peak_gb": (peak_memory() or peak) / 1e9}
    return row


def peak_memory() -> int | None:
    """Returns the accelerator's peak memory in bytes, or else this process's. On Windows it is None."""
    if stats := jax.local_devices()[0].memory_stats():
        return stats["peak_bytes_in_use"]
    if not importlib.util.find_spec("resource"):
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def scaling(
    config: ModelConfig,
    sides: Sequence[int],
    run_up_to: int,
    memory: float,
    prepare: Callable[[], None] | None = None,
) -> list[dict[str, Any]]:
    """Profiles each size. For one that is not run, memory is the compiler's figure and time is scaled by MACs.

    `memory` is in GB. Each new process first calls `prepare`.
    """
    rows: list[dict[str, Any]] = []
    cases: Any = [(kind, side) for kind in ("linear", "vanilla") for side in sorted(sides)]
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn, prepare, max_tasks_per_child=1) as pool:
        for kind, side in progress.track(cases, "profiling", "size"):
            variant = dataclasses.replace(config, global_attention=kind)
            costs = pool.submit(module_costs, variant, side, side).result().values()
            row = {"attention": kind, "side": side, "gmacs": sum(c.macs + c.other_macs for c in costs) / 1e9}
            row |= pool.submit(_profile, variant, side, side <= run_up_to, memory).result()
            if not row["measured"] and (run := [r for r in rows if r["measured"] and r["attention"] == kind]):
                row["seconds"] = run[-1]["seconds"] * row["gmacs"] / run[-1]["gmacs"]
            rows.append(row)
    return rows
