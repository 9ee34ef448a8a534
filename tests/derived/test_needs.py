"""A file is decoded rightly or refused, whatever has changed."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mlic_jax import BadFileError, DerivedCodec, MlicError, ModelConfig, estimate, quantize
from mlic_jax import distributions as d
from mlic_jax.derived import evaluator, probe
from mlic_jax.forward.parts import Slices
from mlic_jax.runtime import float_mode
from tests.helpers import FLUSH_TO_ZERO, float_register, needs_x86

FRAMES = np.cumsum(np.random.default_rng(0).normal(0, [[[20]], [[3]], [[3]]], (3, 6, 8)), 0).astype("f4")
W = np.random.default_rng(1).normal(size=(8, 8)).astype("f4") / 3
LAST = None


def residual(x, code, last):
    return last + code(x - last, d.Normal(0, 3))


def in_place():
    last = np.zeros((6, 8), "f4")
    return lambda _, x, code: residual(x, code, last * 1), lambda frame: np.copyto(last, frame)


def in_a_cell():
    last = None

    def change(frame):
        nonlocal last
        last = jnp.asarray(frame)

    return lambda _, x, code: residual(x, code, last), change


def in_a_global():
    return lambda _, x, code: residual(x, code, LAST), lambda frame: globals().update(LAST=frame)


def in_an_attribute_behind_jit():
    class Video:
        def __init__(self):
            self.state = types.SimpleNamespace(frames=[])
            self.last = jax.jit(lambda: self.state.frames[-1])

        def forward(self, _, x, code):
            return residual(x, code, self.last())

    video = Video()
    return video.forward, video.state.frames.append


@pytest.mark.parametrize("make", [in_place, in_a_cell, in_a_global, in_an_attribute_behind_jit])
def test_what_a_pass_closes_over_counts_as_it_is_at_each_call(make):
    forward, change = make()
    coder = DerivedCodec(forward, None)
    files = []
    for last, frame in itertools.pairwise(FRAMES):
        change(last)
        files.append(coder.compress(frame))
        fresh = DerivedCodec(lambda _, x, code, last=last: residual(x, code, last), None)
        assert files[-1] == fresh.compress(frame)
        np.testing.assert_allclose(coder.decompress(files[-1]), frame, atol=0.501)
    with pytest.raises(BadFileError, match="closes over"):
        coder.decompress(files[0])


def with_synthesis(synthesis, **options):
    return DerivedCodec(lambda w, x, code: synthesis(code(x, d.Normal(0, 20)), w), W, **options)


def test_an_edited_synthesis_is_refused_and_other_last_bits_are_not():
    def first(y, w):
        return jax.nn.gelu(y @ w) * 0.3 * 1.7

    def regrouped(y, w):
        return jax.nn.gelu(y @ w) * 0.51

    data = with_synthesis(first).compress(FRAMES[0])
    edits = [
        lambda y, w: first(y, w) + 0.003,
        lambda y, w: first(y, w) * 1.02,
        lambda y, w: first(y, w)[..., ::-1],
        lambda y, w: first(y, w.T),
        lambda y, w: jax.nn.relu(y @ w) * 0.51,
    ]
    for edit in edits:
        with pytest.raises(BadFileError, match="code has changed"):
            with_synthesis(edit).decompress(data)
    ours, theirs = (with_synthesis(each).decompress(data) for each in (first, regrouped))
    assert 0 < np.abs(ours - theirs).max() < 1e-5
    with pytest.raises(BadFileError, match="last bits count"):
        exact = with_synthesis(first, exact_output=True).compress(FRAMES[0])
        with_synthesis(regrouped, exact_output=True).decompress(exact)


@pytest.mark.parametrize("narrow, harmless, harmful", [(False, 1e-4, 0.03), (True, 1e-2, 0.5)])
def test_the_probe_draws_its_line_between_rounding_errors_and_visible_ones(narrow, harmless, harmful):
    random = np.random.default_rng(0)
    for _ in range(300):
        scale = 10 ** random.uniform(-6, 6)
        x, error = scale * random.normal(size=(2, 500))
        stored = probe.pack(probe.summary([x]), narrow)
        assert probe.matches(stored, probe.summary([x + harmless * error]))
        assert not probe.matches(stored, probe.summary([x + harmful * error]))


def predicted(w, x, code, given):
    guess = jnp.tanh(given["last"] @ w / 20) + given["last"]
    return guess + code((x - guess) / given["step"], d.Normal(0, 3 + abs(guess) / 50)) * given["step"]


def test_what_is_given_is_covered_by_the_file_and_traced_once():
    traces = []
    coder = DerivedCodec(lambda *a: traces.append(1) or predicted(*a), W, exact_output=True)
    for last, frame, step in zip(FRAMES, FRAMES[1:], (1.0, 0.5), strict=False):
        given = {"last": last[None], "step": step}
        data = coder.compress(frame, given=given)
        wanted, bits = jax.jit(lambda given, frame: estimate(predicted, W, frame[None], given=given))(given, frame)
        np.testing.assert_allclose(coder.decompress(data, given=jax.device_put(given)), wanted[0], atol=1e-4)
        assert len(data) - 33 == pytest.approx(float(bits[0]) / 8, abs=3)
    assert len(traces) == 1
    for other in ({"last": np.nextafter(last[None], np.float32(99)), "step": 0.5}, given | {"step": 1.0}, None):
        with pytest.raises(BadFileError, match="`given`"):
            coder.decompress(data, given=other)
    with pytest.raises(MlicError, match="holds a SimpleNamespace"):
        coder.compress(frame, given=types.SimpleNamespace(last=last))


def test_none_and_whole_numbers_may_steer_the_pass():
    def forward(_, x, code, given):
        return code(x, d.Normal(0, 20)) if given is None else residual(x, code, FRAMES[given])

    coder = DerivedCodec(forward, None)
    files = {given: coder.compress(FRAMES[2], given=given) for given in (None, 0, 1)}
    assert len(files[None]) > len(files[0]) > len(files[1])
    for given, data in files.items():
        np.testing.assert_allclose(coder.decompress(data, given=given), FRAMES[2], atol=0.501)


def test_an_exact_output_is_never_compiled_and_needs_reproducible_operations(monkeypatch):
    def synthesis(y, w):
        return jnp.tanh(y @ w / 9) @ w

    data = with_synthesis(synthesis, exact_output=True).compress(FRAMES[0])
    outputs = {}
    for mode in ("never", "always"):
        monkeypatch.setenv("MLIC_COMPILE", mode)
        outputs[mode] = [
            with_synthesis(synthesis, exact_output=flag).decompress(data).tobytes() for flag in (True, False)
        ]
    assert outputs["never"][0] == outputs["always"][0] != outputs["always"][1]
    with pytest.raises(MlicError, match="fft has no reproducible form"):
        with_synthesis(lambda y, w: jnp.fft.fft(y).real, exact_output=True).compress(FRAMES[0])
    with pytest.raises(MlicError, match="cannot go with portable=False"):
        with_synthesis(synthesis, exact_output=True, portable=False)


def test_the_way_to_bfloat16_leads_through_float32():
    """The exact product is just above a tie, and as a float32 it is on it."""
    a = jnp.array([[1, 2**-8, 2**-15]], jnp.bfloat16)
    b = jnp.array([[1], [1], [2**-15]], jnp.bfloat16)
    jaxpr = jax.make_jaxpr(jnp.matmul)(a, b)
    assert evaluator.evaluate(jaxpr, np.asarray(a), np.asarray(b))[0].item() == 1


@needs_x86
def test_flush_to_zero_changes_no_file():
    def forward(tiny, x, code):
        first = code(x[:, :3], d.Normal(0, 20))
        return code(x[:, 3:], d.Normal(first * tiny * 1e30 * 1e9, 20))

    tiny = np.float32(1e-40)
    data = DerivedCodec(forward, tiny).compress(FRAMES[0])
    wanted = DerivedCodec(forward, tiny).decompress(data)
    with float_register(FLUSH_TO_ZERO):
        assert DerivedCodec(forward, tiny).compress(FRAMES[0]) == data
        decoded = DerivedCodec(forward, tiny).decompress(data)
        assert not float_mode.is_standard()
    assert np.array_equal(decoded, wanted) and (wanted != np.round(wanted)).any()


def test_the_parts_refuse_a_model_with_a_trellis():
    config = ModelConfig(channels=4, slices=(4,), context_width=4, residual_prediction=False, trellis=9)
    with pytest.raises(MlicError, match="has a trellis"):
        Slices(config).apply({}, np.zeros((1, 2, 2, 4)), np.zeros((1, 2, 2, 8)), quantize)
