"""From the Flax modules to their plans.

One trace of `init` gives both the networks and the shapes of their weights. It is flattened into nodes, stopping at
each `@op`. A network's plan is then the nodes between its inputs and weights, and its result.

A trace sees only the path that Python took. So a float transform keeps its plan only if a second trace, at another
size, gives the same ops.
"""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import itertools
import json
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from mlic_jax.engine import limits, plan
from mlic_jax.engine.kernels.views import WHOLE
from mlic_jax.engine.plan import Op, Plans
from mlic_jax.errors import MlicError
from mlic_jax.model.config import CELL, HYPER_CELL, ModelConfig
from mlic_jax.model.entropy import Prediction, join, rebuild
from mlic_jax.model.mlic import MLIC
from mlic_jax.ops.named import op
from mlic_jax.runtime import jaxprs, programs

# The cells of the picture that is traced. A float transform is traced on a second, to see that no size is in its plan.
# Those sides are prime, so that any padding to a multiple shows.
_CELLS, _OTHER_CELLS = (8, 8), (1021, 1531)


@op("index", "half")
def code(scale: Array, mean: Array, *, index: int, half: int) -> Array:
    """Marks where the slice loop waits for a pass's symbols."""
    return mean + scale


@dataclasses.dataclass(eq=False)
class _Node:
    op: str
    inputs: Sequence["_Node"] = ()
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    where: Sequence[jaxprs.Equation] = ()  # its equation, then the calls around that
    number: int = dataclasses.field(default_factory=itertools.count().__next__)


def _networks(model: MLIC, inputs: dict[str, list[Array]]) -> dict[str, Array]:
    def quantize(index: int, half: int, prediction: Prediction) -> Array:
        return code(*prediction, index=index, half=half)

    outputs = {name: getattr(model, name)(*each) for name, each in inputs.items() if name != "mem"}
    if "mem" in inputs:
        outputs["mem"] = join(*rebuild(model.mem.slices, inputs["mem"][0], quantize)[0])
        model.prior(outputs["h_a"])  # for its weights
    return outputs


def _inputs(config: ModelConfig, cells: tuple[int, int]) -> dict[str, list[jax.ShapeDtypeStruct]]:
    def like(scale: float, channels: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((1, int(cells[0] * scale), int(cells[1] * scale), channels), np.float32)

    y, gain = like(1, config.latent_channels), jax.ShapeDtypeStruct((1, 1, 1, 1), np.float32)
    floats = {"g_a": [like(CELL, 3), gain], "g_s": [y, gain], "h_a": [like(HYPER_CELL, y.shape[3])]}
    return floats | {"h_s": [like(1 / HYPER_CELL, config.channels)], "mem": [like(1, config.hyper_channels)]}


def trace(config: ModelConfig) -> Plans:
    """Returns the plans of a config's networks, and the shapes of its weights."""

    def initialised(inputs: dict[str, list[Array]], _: None) -> Any:
        return MLIC(config).init_with_output(jax.random.key(0), inputs, method=_networks)

    constants: dict[str, np.ndarray] = {}
    networks, variables = _plans(initialised, _inputs(config, _CELLS), None, _CELLS[0], constants)
    shapes = {name: each.shape for name, each in sorted(flatten_dict(variables["params"], sep="/").items())}
    return Plans.from_bytes(Plans(networks, shapes, constants).to_bytes())


def confirmed(plans: Plans, config: ModelConfig) -> Plans:
    """Drops the plan of each float transform that computes something else at another size, or under this config."""

    def applied(inputs: dict[str, list[Array]], variables: Any) -> Any:
        return MLIC(config).apply(variables, inputs, method=_networks), variables

    def holds(name: str) -> bool:
        try:
            again, _ = _plans(applied, {name: inputs[name]}, {"params": params}, _OTHER_CELLS[0], {})
        except (TypeError, ValueError):  # it takes only some sizes
            return False
        return json.dumps(again.get(name)) == json.dumps(plans.networks[name])

    inputs = _inputs(config, _OTHER_CELLS)
    params = unflatten_dict({name: jax.ShapeDtypeStruct(each, np.float32) for name, each in plans.shapes.items()}, "/")
    return plans.without(name for name in plans.networks if name not in plan.EXACT and not holds(name))


def _plans(function: Callable[..., Any], inputs: Any, variables: Any, side: int, constants: dict) -> Any:
    """Returns the plans of the networks that have one, and the shapes of the variables that `function` also returns."""
    with programs.usual_settings(only_tracing=True):
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)(inputs, variables)
        starts = jax.tree.map(lambda x: _Node("input", (), {"channels": x.shape and x.shape[-1]}), (inputs, variables))
        ends, weights = jax.tree.unflatten(jax.tree.structure(results), _flattened(jaxpr, jax.tree.leaves(starts)))
    for name, node in flatten_dict(weights["params"], sep="/").items():
        if node.op == "constant" and not node.options["value"][1].shape and name.split("/")[0] in plan.EXACT:
            raise MlicError(f"the weight {name} starts as a bare number, which a trace cannot tell from a constant")
        node.op, node.inputs, node.options, node.where = "weight", (), {"name": name}, ()
    plans = {}
    for name in sorted(inputs):
        with contextlib.suppress(*([] if name in plan.EXACT else [MlicError])):
            plans[name] = _plan(name, starts[0][name], ends[name], side, constants)
    return plans, results[1]


def _flattened(jaxpr: jaxprs.Jaxpr, inputs: Sequence[_Node], around: Sequence[jaxprs.Equation] = ()) -> list[_Node]:
    """Returns the nodes that make a jaxpr's results. Calls are inlined, except for ops."""

    def apply(equation: jaxprs.Equation, inputs: list[_Node]) -> Sequence[_Node]:
        where = equation, *around
        if equation.primitive.name in ("jit", "pjit") and equation.params["name"].startswith("op:"):
            _, name, *options = equation.params["name"].split(":")
            pairs = (option.split("=") for option in options)
            # A width is the picture's own, which a back end knows.
            return [_Node(name, inputs, {key: ast.literal_eval(text) for key, text in pairs if key != "width"}, where)]
        if (body := jaxprs.called(equation)) is not None:
            return _flattened(body, inputs, where)
        if equation.primitive.name in ("convert_element_type", "copy") and equation.outvars[0].aval.dtype == np.float32:
            if jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
                return inputs
            if inputs[0].op == "constant":
                return [_Node("constant", (), {"value": (inputs[0].options["value"][0], equation.outvars[0].aval)})]
        return [_Node(op, inputs, options, where) for op, options in _primitive(equation)]

    return jaxprs.interpret(jaxpr, inputs, apply, lambda value, aval: _Node("constant", (), {"value": (value, aval)}))


def _primitive(equation: jaxprs.Equation) -> list[tuple[str, dict[str, Any]]]:
    """Returns an op for each of its results, in a form that all releases of JAX agree on."""
    name, options = equation.primitive.name, equation.params
    shape = equation.invars[0].aval.shape if equation.invars else ()
    result = equation.outvars[0].aval.shape if equation.outvars else ()
    if name == "split":
        spans = itertools.pairwise([0, *np.cumsum(options["sizes"]).tolist()])
        return [("slice", {"axis": options["axis"] % len(shape), "start": a, "stop": b}) for a, b in spans]
    if name == "slice" and not options["strides"]:
        axes = [axis for axis in range(len(shape)) if shape[axis] != result[axis]] or [len(shape) - 1]
        start, stop = (int(options[key][axes[0]]) for key in ("start_indices", "limit_indices"))
        if len(axes) == 1:
            return [("slice", {"axis": axes[0], "start": start, "stop": stop})]
    if name in ("reshape", "squeeze", "broadcast_in_dim") and np.prod(shape) == np.prod(result):
        return [("reshape", {"shape": result})]
    if name == "transpose":
        return [(name, {"axes": options["permutation"]})]
    if name == "concatenate":
        return [(name, {"axis": options["dimension"]})]
    if name == "integer_pow" and options["y"] == 2:
        return [("square", {})]
    if name == "dot_general":
        is_matrix = len(equation.invars[1].aval.shape) == 2
        if is_matrix and options["dimension_numbers"] == (((len(shape) - 1,), (0,)), ((), ())):
            return [("matmul", {})]
    unknown = name in ("slice", "reshape")  # in a form that the op of that name does not cover
    return [(f"{name} of this kind" if unknown else name, {})] * len(equation.outvars)


def _plan(name: str, inputs: Sequence[_Node], output: _Node, side: int, constants: dict[str, np.ndarray]) -> list[Op]:
    """Returns one network's ops in order. Those that are alike are made once."""
    ops: list[Op] = []
    numbers: dict[str, int] = {}
    facts: list[tuple[str, int]] = []  # each op's source and half, as in `limits.Operand`

    @functools.cache
    def add(node: _Node) -> int:
        op = Op(node.op, [add(each) for each in node.inputs], node.options)
        if node.op == "constant":
            array = np.array(op.options["value"][0], op.options["value"][1].dtype, order="C")
            digest = hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()[:16]
            op, constants[digest] = op._replace(options={"name": digest}), array
        if node in inputs or repr(op) not in numbers:
            numbers[repr(op)] = len(ops)
            ops.append(op)
            if node.where:
                facts.append(_checked(name, node, [facts[each] for each in op.inputs], side))
            elif node in inputs:
                facts.append(("picture" if node is inputs[0] else "gain", WHOLE))
            else:
                facts.append(("weights", WHOLE))
        return numbers[repr(op)]

    made = [each for each in plan.ancestors(output, operator.attrgetter("inputs")) if each.inputs]
    for node in (*inputs, *made):
        add(node)
    if add(output) != len(ops) - 1 or facts[-1][0] != "picture" or not made:
        raise MlicError(f"{name} makes nothing of its input")
    return ops


def _checked(name: str, node: _Node, facts: Sequence[tuple[str, int]], side: int) -> tuple[str, int]:
    """Returns an op's source and half, from those of its inputs, or refuses it."""
    operands = [limits.Operand(x.aval.shape, *fact) for x, fact in zip(node.where[0].invars, facts, strict=True)]
    why = limits.violated_limit(node.op, node.options, operands, name, side)
    if why:
        raise MlicError(
            f"{jaxprs.location(node.where, ours=True)}: {node.op} {why}. Use the functions of `ops/`, or make this "
            "edit in a copy of `model/`, which runs as a forward pass, where any arithmetic is coded exactly: "
            "mlic_jax.register_model(name, yours.model.MLIC), as in docs/changing-the-model.md"
        )
    source, half = min(facts, key=lambda fact: ("picture", "gain", "weights").index(fact[0]))
    if node.op in ("take", "local_attention"):
        return source, node.options["half"]
    return source, WHOLE if node.op == "put" else half
