"""Runs a plan, as the encoder or as the decoder.

Both walk a list of stages with one dictionary of values, and differ only in what happens at a call of `code`:

    encoder   the value and its distribution ─► whole numbers ─► range coder
    decoder   range coder and the distribution ─► whole numbers

Either way, the numbers plus the mean are the call's result, and go into a checksum that the file holds. A third role,
the probe, puts a fixed pattern in place of each result, and runs only the synthesis.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy import ndarray

from mlic_jax.bitstream.coders import RangeCoder
from mlic_jax.bitstream.container import Tile
from mlic_jax.derived import binarization, evaluator, probe, sums, tails
from mlic_jax.derived.graph import Node
from mlic_jax.derived.plan import Plan
from mlic_jax.derived.stages import Call, Compiled, Stage, Stages
from mlic_jax.distributions import Categorical
from mlic_jax.errors import BadFileError, MlicError
from mlic_jax.forward.calls import setting
from mlic_jax.runtime import backend, blas, float_mode, forks, jaxprs, programs, threads

_WORTH_COMPILING = 4e9  # multiply-accumulates of the transforms. Fewer are done in NumPy before XLA has started
_FAR = np.float32(2**30)
_CHANGED = (
    "the decoded values are not those that were encoded: the file was altered, or the forward pass computes something "
    "new, as when its code, what it closes over or a formula in JAX or Flax has changed"
)
_ELSEWHERE = (
    "the file was written on the device (portable=False), and the numbers here differ from its encoder's. "
    "Decode it with the same model, kind of device and installation, or write it again as a portable file"
)
Values = dict[int, Any]
Role = Literal["encoder", "decoder", "both", "probe"]  # "both" encodes, and goes on to the decoder's output


class _InvalidDistribution(MlicError):
    """A distribution that nothing can be coded under."""


class Coded(NamedTuple):
    """One call of `code`, as the range coder sees it."""

    node: Node
    shape: tuple[int, ...]
    chosen: ndarray  # the flat indexes within `where`
    means: ndarray  # of those
    tail: binarization.Tail


class Probe(NamedTuple):
    summary: probe.Summary
    checksum: int  # of the output's very bits


class DeviceCopies:
    """Arrays that never change: on the host, and as far as a program has asked for them, on each device."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.arrays = [sums.constant(x) if isinstance(x, ndarray) else x for x in arrays]
        self._ids = set(map(id, self.arrays))
        self._placed: dict[tuple[int, Any], Any] = {}

    def on_device(self, x: Any) -> Any:
        if id(x) not in self._ids:
            return x
        if (key := (id(x), programs.device())) not in self._placed:
            self._placed[key] = programs.put(x)
        return self._placed[key]


class _Side(NamedTuple):
    """What one role runs, with all that does not depend on x computed beforehand."""

    stages: list[Stage]
    spent: list[set[int]]  # after each stage, the values that no later one reads
    start: Values  # those that are the same for every x
    constants: DeviceCopies  # the same, ready for a device


def _apply(node: Node, values: Values) -> None:
    results = evaluator.apply(node.equation, [np.asarray(values[value]) for value in node.inputs])
    values.update(zip(node.outputs, results, strict=True))


def _packed(*arrays: jax.Array) -> jax.Array:
    return jnp.concatenate([x.astype(jnp.float32).ravel() for x in arrays])


class Executor:
    """The codec for one shape of x.

    Whether its transforms are compiled depends on that shape, and on no earlier work.
    """

    def __init__(self, plan: Plan, weights: DeviceCopies, coder: RangeCoder, portable: bool = True) -> None:
        self.plan = plan
        self._weights = weights
        self._coder = coder
        self._portable = portable
        self._stages = Stages(plan, portable)
        self._early = plan.graph.constants | dict(zip(plan.weights, weights.arrays, strict=True))
        self._sides = forks.cached(self._make_side)
        self._pack = programs.Program(_packed)
        self.probe = forks.cached(self._probe, 64)
        transforms = (plan.analysis | plan.synthesis) - plan.exact
        self._macs = sum(jaxprs.macs(plan.graph.nodes[index].equation) for index in transforms)

    @forks.cached_property
    def narrow(self) -> bool:
        """Whether any of its floats has fewer than 32 bits."""
        bodies = (body for node in self.plan.graph.nodes for body in jaxprs.inside(node.equation))
        return jaxprs.any_narrow_float([*self.plan.graph.shapes, *(x for body in bodies for x in jaxprs.made_by(body))])

    def encode(self, x: ndarray, given: Sequence[Any] = (), choose: Callable[[ndarray], ndarray] = np.asarray) -> Tile:
        """Returns x's stream. `choose` gets the value of each call in turn, and says what to code in its place."""
        return self._encode("encoder", x, given, choose)[0]

    def encode_with_output(self, x: ndarray, given: Sequence[Any] = ()) -> tuple[Tile, Any]:
        """Also returns what `decode` will."""
        tile, values = self._encode("both", x, given, np.asarray)
        return tile, self._result(values)

    def _encode(
        self, role: Role, x: ndarray, given: Sequence[Any], choose: Callable[[ndarray], ndarray]
    ) -> tuple[Tile, Values]:
        writer = binarization.Writer(self._coder)

        def write(coded: Coded, values: Values) -> ndarray:
            node = coded.node
            offsets = np.rint(choose(np.asarray(values[node.inputs[0]])).take(coded.chosen) - coded.means)
            if not (np.abs(offsets) < binarization.LARGEST).all():
                raise MlicError(f"{node.location}: this value holds NaN, or lies 2³⁰ or more from its mean")
            if (count := self._choices(node)) and not ((offsets >= 0) & (offsets < count)).all():
                raise MlicError(f"{node.location}: this Categorical has only the indexes 0 to {count - 1}")
            writer.write(numbers := offsets.astype(np.int32), coded.tail)
            return numbers

        values, check = self._code(role, {self.plan.x: x}, given, write)
        rest = b"" if self._portable else (check >> 16).to_bytes(2)
        return Tile(check & 0xFFFF, rest + writer.finish()), values

    def decode(
        self, tile: Tile, given: Sequence[Any] = (), watch: Callable[[Coded, ndarray], None] | None = None
    ) -> Any:
        """Returns what the forward pass returns, in NumPy. `watch` gets each call with its numbers."""
        rest = 0 if self._portable else 2
        reader = binarization.Reader(self._coder, tile.stream[rest:])

        def read(coded: Coded, values: Values) -> ndarray:
            numbers = reader.read(len(coded.chosen), coded.tail)
            if watch:
                watch(coded, numbers)
            return numbers

        try:
            values = self._code("decoder", {}, given, read, int.from_bytes(tile.stream[:rest]) << 16 | tile.check)[0]
        except _InvalidDistribution:  # the encoder met none, so the decoder has lost its way
            raise BadFileError(_CHANGED if self._portable else _ELSEWHERE) from None
        return self._result(values)

    def decode_unprobed(
        self, tile: Tile, given: Sequence[Any] = (), watch: Callable[[Coded, ndarray], None] | None = None
    ) -> Any:
        """Decodes a file with no probe, whose encoder left narrow floats to ml_dtypes. That rounds in two ways."""
        try:
            return self.decode(tile, given, watch)
        except BadFileError:
            if not self.narrow:
                raise
        with setting(evaluator.rounding_once, True):
            return Executor(self.plan, self._weights, self._coder).decode(tile, given, watch)

    def compiled(self) -> dict[programs.Program, list[Any]]:
        """Returns every program of a round trip, with the shapes of its arguments."""
        stages = [*self._side("encoder").stages, *self._side("decoder").stages]
        shapes = self.plan.graph.shapes
        return {s.program: [jaxprs.shape_of(shapes[v]) for v in s.inputs] for s in stages if isinstance(s, Compiled)}

    def _probe(self, given: float | None = None) -> Probe:
        """Returns the output when `code` returns a fixed pattern. What is given is a pattern, or that number."""
        plan = self.plan
        values: Values = {}
        for number, node in enumerate(plan.calls):
            shape = plan.graph.shapes[node.outputs[0]].shape
            if count := self._choices(node):
                draws = probe.noise((*shape, 4), number).view("<u4")[..., 0]
                values[node.outputs[0]] = np.asarray(draws % count, np.float32)
            else:
                values[node.outputs[0]] = probe.pattern(shape, number)
        for number, value in enumerate(plan.given, len(plan.calls)):
            like = plan.graph.shapes[value]
            if jnp.issubdtype(like.dtype, jax.dtypes.extended):
                values[value] = jnp.zeros(like.shape, like.dtype)
            elif given is not None:
                values[value] = np.full(like.shape, given, like.dtype)
            else:
                draws = probe.noise(like.shape, number)
                is_float = jnp.issubdtype(like.dtype, jnp.floating)
                values[value] = np.asarray((draws + np.float32(1)) / 256 if is_float else draws % 2, like.dtype)
        outputs = self._outputs(self._run(self._side("probe"), values, None))
        checksum = functools.reduce(lambda so_far, x: zlib.crc32(x.tobytes(), so_far), outputs, 0)
        return Probe(probe.summary(outputs), checksum)

    def _choices(self, node: Node) -> int:
        """Returns the number of a Categorical's choices, and 0 for any other distribution."""
        return (
            self.plan.graph.shapes[node.inputs[3]].shape[-1]
            if node.equation.params["signature"] == (Categorical,)
            else 0
        )

    def _result(self, values: Values) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.plan.result), self._outputs(values))

    def _outputs(self, values: Values) -> list[ndarray]:
        outputs = [np.array(values[value]) for value in self.plan.outputs]
        with float_mode.standard(), np.errstate(all="ignore"):
            for x in outputs:
                x += x.dtype.type(0)  # the evaluator's zeros have either sign
        return outputs

    def _side(self, role: Role) -> _Side:
        mode = backend.mode()
        return self._sides(role, mode == "always" or (mode == "auto" and self._macs > _WORTH_COMPILING))

    def _make_side(self, role: Role, compiling: bool) -> _Side:
        plan, planner = self.plan, self._stages
        if role == "probe":
            stages = planner.synthesis(compiling)
        else:
            stages = planner.coding(role != "decoder", role != "encoder", compiling)
        needed = set() if role == "encoder" else set(plan.outputs)
        spent = []
        for stage in reversed(stages):
            spent.append({*stage.inputs, *stage.outputs} - needed)
            needed.update(stage.inputs)

        early = {value for value in needed if plan.producers.get(value) in planner.early}
        values = dict(self._early)
        with float_mode.standard(), np.errstate(all="ignore"):
            for index in sorted(plan.ancestors(early - values.keys())):
                _apply(plan.graph.nodes[index], values)
        self._early = {value: values[value] for value in early} | self._early
        start = {value: self._early[value] for value in needed & self._early.keys()}
        return _Side(stages, spent[::-1], start, DeviceCopies(list(start.values())))

    def _run(self, side: _Side, values: Values, code: Any) -> Values:
        values = side.start | values
        # Alone, BLAS may take every core.
        with float_mode.standard(), blas.in_numpy() if threads.in_worker() else np.errstate(all="ignore"):
            for stage, spent in zip(side.stages, side.spent, strict=True):
                threads.raise_if_abandoned()
                if isinstance(stage, Call):
                    values[stage.outputs[0]] = code(stage, values)
                else:
                    self._run_stage(stage, side, values)
                for value in spent:
                    del values[value]
        return values

    def _run_stage(self, stage: Node | Compiled, side: _Side, values: Values) -> None:
        if isinstance(stage, Node):
            _apply(stage, values)
        else:
            inputs = (side.constants.on_device(self._weights.on_device(values[value])) for value in stage.inputs)
            values.update(zip(stage.outputs, stage.program(*inputs), strict=True))

    def _code(
        self,
        role: Role,
        values: Values,
        given: Sequence[Any],
        code_numbers: Callable[[Coded, Values], ndarray],
        wanted: int | None = None,
    ) -> tuple[Values, int]:
        """Runs one role. Returns its values, and a checksum of all that `code` returned.

        Off the portable path, the checksum covers the distributions too. A decoder passes the file's as `wanted`.
        """
        side = self._side(role)
        check = 0

        def code(call: Call, values: Values) -> ndarray:
            nonlocal check
            known = {value: values[value] for value in call.inputs}
            if not self._portable:
                coded_value = () if role == "decoder" else call.node.inputs[:1]
                known |= self._fetched(known, [*call.on_host, *coded_value])
                for value in call.on_host:
                    if value not in side.start:
                        check = zlib.crc32(np.ascontiguousarray(known[value], "<f4").data, check)
            coded = self._distribution(call, side, known)
            picked = code_numbers(coded, known).astype(np.float32) + coded.means
            check = zlib.crc32(picked.astype("<f4", copy=False).data, check)
            if call.node is self.plan.calls[-1] and wanted not in (None, self._as_stored(check)):
                raise BadFileError(_CHANGED if self._portable else _ELSEWHERE)  # before any time goes into the output
            result = np.zeros(coded.shape, np.float32)
            result.reshape(-1)[coded.chosen] = picked
            return result

        values = self._run(side, values | dict(zip(self.plan.given, given, strict=True)), code)
        return values, check

    def _as_stored(self, check: int) -> int:
        """Returns the part of a checksum that a file holds."""
        return check & 0xFFFF if self._portable else check

    def _fetched(self, values: Values, wanted: Sequence[int]) -> Values:
        """Fetches those of the values that are on the device, in one copy to the host."""
        arrays = {value: values[value] for value in wanted if isinstance(values[value], jax.Array)}
        if not arrays:
            return {}
        flat = jax.device_get(self._pack(*arrays.values()))
        parts = np.split(flat, np.cumsum([x.size for x in arrays.values()])[:-1])
        return {
            value: part.reshape(x.shape).astype(x.dtype, copy=False)
            for (value, x), part in zip(arrays.items(), parts, strict=True)
        }

    def _distribution(self, call: Call, side: _Side, values: Values) -> Coded:
        """Returns what the range coder needs for one call, or refuses a distribution that is unsound."""
        node = call.node
        _, mean, where, *others = node.inputs
        means = np.asarray(values[mean])
        chosen = np.flatnonzero(values[where])

        def cdf(points: ndarray) -> ndarray:
            known = values | {others[0]: points}
            for stage in call.cdf:
                self._run_stage(stage, side, known)
            return np.asarray(known[others[1]])

        def checked(x: ndarray) -> ndarray:
            if not np.isfinite(x).all():
                raise _InvalidDistribution(
                    f"{node.location}: this distribution holds NaN or infinite values, so nothing can be coded"
                )
            return x

        if signature := node.equation.params["signature"]:
            tail = tails.built_in(signature, chosen, means.shape, [values[value] for value in others])
        elif ((cdf(means - _FAR) > 0.5) | (cdf(means + _FAR) < 0.5)).take(chosen).any():
            checked(cdf(means + 0.5).take(chosen))  # the likelier cause
            raise _InvalidDistribution(
                f"{node.location}: this `cdf` does not rise from 0 to 1; is it a density, or a scale negative?"
            )
        else:
            tail = tails.from_cdf(cdf, chosen, means)
        return Coded(node, means.shape, chosen, checked(means.take(chosen)), lambda at, edges: checked(tail(at, edges)))
