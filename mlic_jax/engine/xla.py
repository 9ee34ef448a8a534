"""XLA as a back end: the way to a GPU or a TPU and to gradients, and the reference for the kernels.

So that one compiled shape serves many pictures, a picture fills only the top left of a canvas. Each op that looks
at other positions is given a mask, and so behaves as if the arrays ended where the picture does.
"""

import functools
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlic_jax.engine import exact, fixed_point, pieces, plan, products
from mlic_jax.engine.boxes import Extent
from mlic_jax.engine.plan import Bound, Forms, Op, Plans
from mlic_jax.model.config import ModelConfig, Params
from mlic_jax.model.families import family_of
from mlic_jax.ops import checkerboard, contexts, lapping, layers
from mlic_jax.ops.named import OPS
from mlic_jax.runtime import forks, jaxprs, programs

_REMAT = 8  # ops, which is about one block of the paper's g_s
_FLOAT: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in ("logistic", "tanh", "sqrt", "rsqrt", "neg", "exp")},
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
    "pow": jnp.power,
    "max": jnp.maximum,
    "square": jnp.square,
    "matmul": jnp.matmul,
    "slice": lambda x, *, axis, start, stop: lax.slice_in_dim(x, start, stop, axis=axis),
    "concatenate": lambda *parts, axis: jnp.concatenate(parts, axis),
}
_EXACT: dict[str, Callable[..., Any]] = {
    **{name: getattr(exact, name) for name in ("add", "depthwise", "layer_norm", "gelu", "half_tanh", "log_magnitude")},
    "sub": lambda a, b: exact.add(a, -b),
    "conv": lambda x, kernel, bias, stride=1: exact.conv(x, kernel, bias),
    "bounded_exp": exact.exp,
    "signed_log": lambda x: jnp.sign(x) * exact.log_magnitude(x),
}


def forms(is_exact: bool, extent: Any, canvas: Extent) -> Forms:
    """Returns each op's function, for a picture that fills `extent` of the canvas. `extent` may be traced."""
    plain = OPS | _FLOAT | (_EXACT if is_exact else {})
    attentions: dict[str, Any] = {"attend": exact.attend, "similarity": exact.similarity} if is_exact else {}

    def inside(x: Array) -> Array:
        """Returns [1, h, w, 1] at x's resolution, true where the picture is."""
        rows, columns = (jnp.arange(x.shape[1 + i]) * canvas[i] < extent[i] * x.shape[1 + i] for i in (0, 1))
        return (rows[:, None] & columns)[None, :, :, None]

    def conv(x: Array, kernel: Any, bias: Array, **options: Any) -> Array:
        is_pointwise = len(kernel.shift if is_exact else kernel) == 1
        return plain["conv"](x if is_pointwise else jnp.where(inside(x), x, 0), kernel, bias, **options)

    def differences(x: Array) -> Array:
        gaps = plain["sub"](layers.neighbours(x), x[..., None, :])
        return jnp.where(layers.neighbours(inside(x)), gaps, 0).reshape(*x.shape[:-1], -1)

    def filter_edges(x: Array, matrix: Array, *, axis: int) -> Array:
        is_inner = jnp.arange(x.shape[axis]) < extent[axis - 1] * x.shape[axis] // canvas[axis - 1] - len(matrix) // 2
        return jnp.where(is_inner.reshape(-1, *[1] * (3 - axis)), lapping.filter_edges(x, matrix, axis=axis), x)

    def local_attention(qkv: Array, table: Array, *, size: int, half: int) -> Array:
        anchors = inside(qkv) & checkerboard.mask(qkv.shape[1], qkv.shape[2], checkerboard.ANCHORS)
        options = attentions | {"penalty": fixed_point.PENALTY} if is_exact else {}
        return contexts.masked_window_attention(jnp.where(inside(qkv), qkv, 0), table, anchors, size, half, **options)

    return plain | {
        "conv": conv,
        "depthwise": lambda x, *weights: plain["depthwise"](jnp.where(inside(x), x, 0), *weights),
        "differences": differences,
        "filter_edges": filter_edges,
        "local_attention": local_attention,
        "intra_attention": lambda q, k, v, **options: contexts.checkerboard_attention(
            q, k, v, inside(q), **options, **attentions
        ),
        "inter_attention": lambda q, k, v, **options: contexts.global_attention(
            q, k, v, inside(q), **options, **attentions
        ),
        "put": functools.partial(plain["put"], width=canvas[1]),
    }


def bind(plans: Plans, network: str, params: Params, platform: str) -> Bound:
    """Binds a network on the host. Exact kernels are in the form that the platform multiplies fastest."""
    ops, constants = bound = plan.bind(plans, network, params)
    for op in ops.values() if network in plan.EXACT else ():
        for place, each in enumerate(op.inputs):
            if (op.name, place) == ("conv", 1):
                mantissa, shift = fixed_point.dense_weights(constants[each])
                constants[each] = fixed_point.Weights(products.prepare(mantissa, platform), shift)
            elif each in constants:
                constants[each] = fixed_point.for_op(op.name, place, constants[each])
    return bound


def in_segments(ops: Mapping[int, Op], ends: Callable[[int, Op], bool]) -> list[tuple[Any, list[int], list[int]]]:
    """Splits the ops into runs, each with the values that it reads from outside and those that it leaves.

    An op for which `ends(place, op)` holds is a run of its own.
    """
    runs: list[dict[int, Op]] = [{}]
    for place, (value, op) in enumerate(ops.items()):
        if ends(place, op):
            runs += [{value: op}, {}]
        else:
            runs[-1][value] = op
    segments, needed = [], {next(reversed(ops))}
    for run in filter(None, reversed(runs)):
        reads = {each for op in run.values() for each in op.inputs} - run.keys()
        segments.append((run, sorted(reads), sorted(needed & run.keys())))
        needed |= reads
    return segments[::-1]


def run_for_gradient(bound: Bound, forms: Forms, *inputs: Array, remat: bool) -> Array:
    """Runs a network. With `remat`, the backward pass recomputes a few ops at a time, and keeps no activations."""
    values = bound.constants | dict(enumerate(inputs))
    for run, reads, results in in_segments(bound.ops, lambda place, _: remat and place % _REMAT == _REMAT - 1):
        replay = functools.partial(plan.replay, run, forms, wanted=results)
        outputs = (jax.checkpoint(replay) if remat else replay)({each: values[each] for each in reads})
        values.update(zip(results, outputs, strict=True))
    return outputs[0]


def _replay(run: Any, reads: Sequence[int], results: Sequence[int], is_exact: bool, canvas: Extent, *given: Any) -> Any:
    extent, *values = given
    return plan.replay(run, forms(is_exact, extent, canvas), dict(zip(reads, values, strict=True)), results)


@functools.lru_cache(maxsize=64)
def programs_of(text: str, is_exact: bool, canvas: Extent) -> list[tuple[Any, list[int], list[int], programs.Program]]:
    """Returns each segment with its program.

    The ops are JSON, so that codecs with the same networks share programs.
    """
    ops = plan.ops_from_json(json.loads(text))
    options = programs.AUTOTUNED if is_exact else None
    return [
        (*segment, programs.Program(functools.partial(_replay, *segment, is_exact, canvas), options=options))
        for segment in in_segments(ops, lambda _, op: op.name == "code")
    ]


class Network:
    """A plan as programs, each compiled once for each canvas. It waits on the host at each `code` op."""

    def __init__(self, plans: Plans, network: str, params: Params) -> None:
        def placed() -> tuple[str, dict[int, Any]]:
            ops, constants = bind(plans, network, params, programs.device().platform)
            return json.dumps(ops), programs.put(constants)

        self._placed = programs.per_device(placed)
        self._is_exact = network in plan.EXACT

    def __call__(self, x: np.ndarray, extent: Extent, canvas: Extent, gain: float, code: Any) -> np.ndarray:
        """Runs on x [h, w, c], which covers `extent`. The result's sides are in proportion."""
        ops, constants = self._placed()
        padded = pieces.on_canvas(x, [side * len(x) // extent[0] for side in canvas])
        values = constants | {0: padded, 1: np.full((1, 1, 1, 1), gain, np.float32)}
        for run, reads, results, program in programs_of(ops, self._is_exact, canvas):
            first = next(iter(run.values()))
            if first.name == "code":
                outputs = [_coded(code, extent, *(np.asarray(values[each]) for each in first.inputs), **first.options)]
            else:
                outputs = program(np.array(extent, np.int32), *(values[each] for each in reads))
            values.update(zip(results, outputs, strict=True))
        result = np.asarray(outputs[0])[0]
        return result[: len(result) * extent[0] // canvas[0], : result.shape[1] * extent[1] // canvas[1]]


def _coded(code: Any, extent: Extent, scale: np.ndarray, mean: np.ndarray, *, index: int, half: int) -> np.ndarray:
    """Calls `code` on those positions of a packed half that are the picture's, and not padding."""
    rows, pairs = np.ogrid[: mean.shape[1], : mean.shape[2]]
    inside = (rows < extent[0]) & (2 * pairs + (rows + half) % 2 < extent[1])
    packed, values = np.zeros_like(mean), mean[0, inside].copy()
    code(scale[0, inside].ravel(), mean[0, inside].ravel(), values.ravel(), index=index, half=half)
    packed[0, inside] = values
    return packed


class Whole:
    """A float transform that has no plan. It gets the whole picture, and is compiled for each size."""

    def __init__(self, config: ModelConfig, name: str, params: Params) -> None:
        def apply(params: Params, x: Array, gain: Array) -> Array:
            if name == "h_a":
                h_a: Any = family_of(config).h_a(config)
                return h_a.apply({"params": params}, x)
            return family_of(config).transform(name, config).apply({"params": params}, x, gain).astype(np.float32)

        params = family_of(config).transform_params(name, params)
        self._program = programs.Program(apply)
        self._placed = programs.per_device(functools.partial(programs.put, params))
        self._smallest = (
            params,
            np.zeros((1, 8, 8, config.latent_channels), np.float32),
            np.ones((1, 1, 1, 1), np.float32),
        )

    def __call__(self, x: np.ndarray, gain: float) -> np.ndarray:
        return np.asarray(self._program(self._placed(), x[None], np.full((1, 1, 1, 1), gain, np.float32)))[0]

    @forks.cached_property
    def is_narrow(self) -> bool:
        """Whether a g_s makes any float of 16 bits or fewer."""
        with programs.usual_settings():
            return jaxprs.any_narrow_float(jaxprs.made_by(jax.make_jaxpr(self._program.function)(*self._smallest)))
