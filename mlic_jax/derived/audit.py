"""Checks that an edited copy of `model/` means the same in training and in its files.

Such a copy trains on the bits that it returns, while its files hold what it sends, under the CDFs that it sends. An
edit can part the two, which no trace shows. So the copy is run once, with made-up weights on a small picture.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlic_jax.derived import evaluator
from mlic_jax.derived.traces import trace
from mlic_jax.engine.boxes import round_up
from mlic_jax.errors import MlicError
from mlic_jax.forward import calls, lifted
from mlic_jax.forward.config import RegisteredConfig
from mlic_jax.forward.example import Example
from mlic_jax.runtime import jaxprs

_TOLERANCE = 0.01


def check(config: RegisteredConfig, rates: bool) -> None:
    """Refuses a copy that sends fractions; and with `rates`, one whose bits are not what its files would cost."""
    if not isinstance(adapter := config.adapter, lifted.LiftedAdapter):
        return
    lifted.refuse_trellis(config.settings["config"])
    side = round_up(32, config.multiple)
    example = config.example if config.example and config.trained_on else Example((side, side, 3))

    def observe(params: Any, x: Array, _: Any) -> tuple[list[dict[str, Any]], dict[str, Array]]:
        given = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), example.batch(1)[1])
        sent = []

        def record(symbols: Array, unrounded: Array, cdf: Any, name: str, where: Any) -> Array:
            costs = [_cost(cdf, each, where) for each in (symbols, jnp.round(unrounded))]
            sent.append({name: (abs(symbols - jnp.round(symbols)).max(), jnp.stack(costs))})
            return symbols

        with calls.setting(adapter.sender, record):
            output, _ = config.own_pass(params, x, None, given)
        return sent, {name: bits.sum() for name, bits in lifted.bits_of(output).items()}

    try:
        sent, paid = _run(observe, config.param_shapes(), example.shape)
    except jax.errors.UnexpectedTracerError:  # it sends from inside a scan, where Python can record nothing
        return
    costs: dict[str, np.ndarray] = {}
    for name, (fraction, cost) in (item for each in sent for item in each.items()):
        if fraction > 1e-3:
            raise MlicError(
                f"the copy sends fractions as {name!r}, and a file holds whole numbers. "
                "Divide by the step before `send`, and multiply after it"
            )
        costs[name] = costs.get(name, 0) + cost
    if rates:
        _check_rates(costs, paid)


def _check_rates(costs: dict[str, np.ndarray], paid: dict[str, float]) -> None:
    if unmatched := sorted(costs.keys() ^ paid.keys()):
        name = unmatched[0]
        raise MlicError(f"what the copy sends as {name!r} and the field `{name}_bits` of its output need each other")
    for name, bounds in costs.items():
        # The bits may be those of its symbols, or of plain rounding where its quantiser differs from that.
        if all(paid[name] < (1 - _TOLERANCE) * low or paid[name] > (1 + _TOLERANCE) * high for low, high in bounds):
            raise MlicError(
                f"the copy's `{name}_bits` are {paid[name]:.0f} on a trial, and its file would take {bounds[0, 0]:.0f} "
                "under the CDF that it sends. Make the same change in both"
            )


def _cost(cdf: Callable[[Array], Array], symbols: Array, where: Any) -> Array:
    """Returns the least and the most bits that they may be said to cost, since a CDF is coarse in its upper tail."""
    mass = cdf(symbols + 0.5) - cdf(symbols - 0.5)
    masses = jnp.maximum(mass, 1e-6) + 1e-6, jnp.maximum(mass - 1e-6, 1e-12)
    return jnp.stack([jnp.where(where, -jnp.log2(each), 0).sum() for each in masses])


def _run(function: calls.Forward, shapes: Any, shape: tuple[int, ...]) -> Any:
    """Runs a pass in NumPy, which is far quicker than compiling it. The weights leave y, μ and σ at about 1.5."""
    random = np.random.default_rng(0)

    def draw(path: tuple[Any, ...], like: Any) -> np.ndarray:
        values = random.random(like.shape, np.float32)
        if like.ndim >= 2 and path[0].key != "prior":
            return np.asarray((values - 0.5) / np.sqrt(like.size / like.shape[-1]), like.dtype)
        return np.asarray(values if path[0].key == "prior" else 1 + values, like.dtype)

    plan = trace(function, shapes, (1, *shape))
    weights = jax.tree.leaves(jax.tree_util.tree_map_with_path(draw, shapes))
    values = plan.graph.constants | dict(zip(plan.weights, weights, strict=True))
    values[plan.x] = random.random((1, *shape), np.float32)
    with np.errstate(all="ignore"):
        for node in (plan.graph.nodes[index] for index in sorted(plan.ancestors(plan.outputs))):
            apply: Any = jaxprs.replay if plan.unsupported(node) else evaluator.apply
            inputs = [values[value] if plan.unsupported(node) else np.asarray(values[value]) for value in node.inputs]
            values.update(zip(node.outputs, apply(node.equation, inputs), strict=True))
    return jax.tree.unflatten(jax.tree.structure(plan.result), [np.asarray(values[value]) for value in plan.outputs])
