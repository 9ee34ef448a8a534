"""From the Flax modules to their plans.

One trace of `init` gives both the networks and the shapes of their weights. It is flattened into nodes, stopping at
each `@step`. A network's plan is then the nodes between its inputs and weights, and its result.
"""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict
from jax import Array

from mlic_jax.engine import forks, jaxprs, limits, plan, programs, versions
from mlic_jax.engine.kernels.views import WHOLE
from mlic_jax.engine.plan import Plans, Step
from mlic_jax.errors import MlicError
from mlic_jax.model.config import CELL, HYPER_CELL, ModelConfig
from mlic_jax.model.entropy import Prediction, join, rebuild
from mlic_jax.model.mlic import MLIC
from mlic_jax.ops.steps import STEPS, step

# The cells of the picture that is traced. A float transform is traced on a second, to see that no size is in its plan.
_CELLS, _OTHER_CELLS = (8, 8), (136, 264)


@step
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
    z, hyper = like(1 / HYPER_CELL, config.channels), 2 * config.channels + 3 if config.lapped else 2 * y.shape[3]
    return {"g_a": [like(CELL, 3), gain], "g_s": [y, gain], "h_a": [y], "h_s": [z], "mem": [like(1, hyper)]}


def trace_once(config: ModelConfig) -> Plans:
    """Traces a config on first use, and again if the model's code has been patched or reloaded since."""
    return _remembered(config, versions.of_the_model())


_remembered = forks.cached(lambda config, version: trace(config), 16)


def trace(config: ModelConfig) -> Plans:
    def initialised(inputs: dict[str, list[Array]], _: None) -> Any:
        return MLIC(config).init_with_output(jax.random.key(0), inputs, method=_networks)

    def applied(inputs: dict[str, list[Array]], variables: Any) -> Any:
        return MLIC(config).apply(variables, inputs, method=_networks), variables

    constants: dict[str, np.ndarray] = {}
    inputs = _inputs(config, _CELLS)
    first, variables = _plans(initialised, inputs, None, constants)
    inputs = {name: each for name, each in _inputs(config, _OTHER_CELLS).items() if name in first.keys() - plan.EXACT}
    second, _ = _plans(applied, inputs, variables, {})
    networks = {name: steps for name, steps in first.items() if name in plan.EXACT or steps == second.get(name)}
    shapes = {name: each.shape for name, each in sorted(flatten_dict(variables["params"], sep="/").items())}
    return Plans.from_bytes(Plans(networks, shapes, constants).to_bytes())


def _plans(function: Callable[..., Any], inputs: Any, variables: Any, constants: dict[str, np.ndarray]) -> Any:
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
            plans[name] = _plan(name, starts[0][name], ends[name], constants)
    return plans, results[1]


def _flattened(jaxpr: jaxprs.Jaxpr, inputs: Sequence[_Node], around: Sequence[jaxprs.Equation] = ()) -> list[_Node]:
    def apply(equation: jaxprs.Equation, inputs: list[_Node]) -> Sequence[_Node]:
        where = equation, *around
        name, *options = str(equation.params.get("name")).split(":")
        if name in STEPS and equation.primitive.name in ("jit", "pjit"):
            pairs = (option.split("=") for option in options)
            # A width is the picture's own, which a back end knows.
            return [_Node(name, inputs, {key: ast.literal_eval(text) for key, text in pairs if key != "width"}, where)]
        if (body := jaxprs.called(equation)) is not None:
            return _flattened(body, inputs, where)
        if equation.primitive.name in ("convert_element_type", "copy") and equation.outvars[0].aval.dtype == np.float32:
            return inputs
        return [_Node(op, inputs, options, where) for op, options in _primitive(equation)]

    return jaxprs.interpret(jaxpr, inputs, apply, lambda value, aval: _Node("constant", (), {"value": (value, aval)}))


def _primitive(equation: jaxprs.Equation) -> list[tuple[str, dict[str, Any]]]:
    """A step for each of its results, in a form that all releases of JAX agree on."""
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
    unknown = name in ("slice", "reshape")  # in a form that the step of that name does not cover
    return [(f"{name} of this kind" if unknown else name, {})] * len(equation.outvars)


def _plan(name: str, inputs: Sequence[_Node], output: _Node, constants: dict[str, np.ndarray]) -> list[Step]:
    """Steps that are alike are made once."""
    steps: list[Step] = []
    numbers: dict[str, int] = {}
    facts: list[tuple[str, int]] = []  # each step's source and half, as in `limits.Operand`

    @functools.cache
    def add(node: _Node) -> int:
        step = Step(node.op, [add(each) for each in node.inputs], node.options)
        if node.op == "constant":
            array = np.array(step.options["value"][0], step.options["value"][1].dtype, order="C")
            digest = hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()[:16]
            step, constants[digest] = step._replace(options={"name": digest}), array
        if node in inputs or repr(step) not in numbers:
            numbers[repr(step)] = len(steps)
            steps.append(step)
            source = "weights" if node not in inputs else "gain" if facts else "picture"
            facts.append(_checked(name, node, [facts[each] for each in step.inputs]) if node.where else (source, WHOLE))
        return numbers[repr(step)]

    made = [each for each in plan.ancestors(output, operator.attrgetter("inputs")) if each.inputs]
    if [add(node) for node in (*inputs, *made, output)][-1] != len(steps) - 1 or facts[-1][0] != "picture" or not made:
        raise MlicError(f"{name} makes nothing of its input")
    return steps


def _checked(name: str, node: _Node, facts: Sequence[tuple[str, int]]) -> tuple[str, int]:
    """Returns a step's source and half, from those of its inputs, or refuses it."""
    operands = [limits.Operand(x.aval.shape, *fact) for x, fact in zip(node.where[0].invars, facts, strict=True)]
    why = limits.broken_by(node.op, node.options, operands, name, _CELLS[0])
    if why:
        raise MlicError(
            f"{jaxprs.location(node.where, ours=True)}: {node.op} {why}. Use the steps of `ops/`, or write the model "
            "as a forward pass, where any arithmetic is coded exactly: mlic_jax.register_model(name, YourModel), "
            "as in docs/forward-pass.md"
        )
    source, half = min(facts, key=lambda fact: ("picture", "gain", "weights").index(fact[0]))
    if node.op in ("take_half", "local_attention"):
        return source, node.options["half"]
    return source, WHOLE if node.op == "put_half" else half
