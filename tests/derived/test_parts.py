"""`parts.MLICPlusPlus`, with its networks replaced."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError, quantize
from mlic_jax.forward import parts
from mlic_jax.training.initialization import starting_params
from mlic_jax.training.recipes import read_config
from mlic_jax.weights.architectures import architecture_of
from mlic_jax.weights.tensors import flatten, nested, same, shapes_of
from tests.derived.models import drawn
from tests.helpers import SMALL, forward, photo, random_params
from tests.training.models import logged

X = photo(48, 80)[None] / np.float32(255)  # y is 3×5, so its width is odd
VARIABLE = dataclasses.replace(SMALL, lambdas=(0.002, 0.05))
PLACES = {  # each field's class, and where its weights are
    "analysis": (parts.Analysis, "g_a/"),
    "synthesis": (parts.Synthesis, "g_s/"),
    "hyper_analysis": (parts.HyperAnalysis, "h_a/"),
    "hyper_synthesis": (parts.HyperSynthesis, "h_s/"),
    "channel": (parts.ChannelContext, "/channel/"),
    "local": (parts.LocalContext, "/local/"),
    "intra": (parts.IntraContext, "/intra/"),
    "inter": (parts.InterContext, "/inter/"),
    "parameters": (parts.EntropyParameters, "/parameters_"),
    "residual": (parts.ResidualPrediction, "/lrp_"),
}


def followed_by(papers, after):
    class Mine(papers):
        @nn.compact
        def __call__(self, *inputs):
            return after(self, super().__call__(*inputs))

    return Mine


def gated(papers):
    return followed_by(papers, lambda _, x: x * 2 * nn.sigmoid(nn.Dense(x.shape[-1], name="gate")(x)))


def shapes(model):
    return shapes_of(jax.eval_shape(lambda: model.init(jax.random.key(0), X, quantize))["params"])


def registered(name, config=SMALL, **own):
    fields = {"config": config, **own}
    kind = type("Mine", (parts.MLICPlusPlus,), fields | {"__annotations__": dict.fromkeys(fields, type)})
    mlic_jax.register_model(name, kind, multiple=16)
    return kind


class FromHyper(nn.Module):
    """It answers in every slice."""

    config: mlic_jax.ModelConfig

    @nn.compact
    def __call__(self, *slices, hyper):
        self.sow("intermediates", "missing", np.array([each is None for each in slices]))
        known = [each for each in slices if each is not None]
        width = 2 * self.config.context_width
        return nn.Dense(width, kernel_init=nn.initializers.zeros)(jnp.concatenate([*known, hyper], axis=-1))


@pytest.mark.parametrize("place", PLACES)
def test_a_replaced_network_stands_under_the_papers_name_wherever_that_ran(place):
    papers, where = PLACES[place]
    before = shapes_of(random_params(VARIABLE))
    after = shapes(parts.MLICPlusPlus(VARIABLE, **{place: gated(papers)}))
    assert after.items() > before.items()
    owners = {name.rpartition("/gate/")[0] for name in after.keys() - before.keys()}
    depth = 3 if where.startswith("/") else 1
    assert owners == {"/".join(name.split("/")[:depth]) for name in before if where in name}


def test_subclasses_of_the_parts_fit_an_embedded_model(first):
    own = {place: followed_by(PLACES[place][0], lambda _, x: x) for place in ("inter", "parameters", "local")}
    assert shapes(parts.MLICPlusPlus(first.config, **own)) == shapes_of(first.params)


@pytest.mark.parametrize(
    "place, wanted",
    [
        ("analysis", (1, 3, 5, 8)),
        ("synthesis", (1, 48, 80, 3)),
        ("hyper_analysis", (1, 1, 2, 8)),
        ("hyper_synthesis", (1, 4, 8, 16)),
        ("channel", (1, 3, 5, 16)),
        ("local", (1, 3, 3, 8)),
        ("intra", (1, 3, 5, 8)),
        ("inter", (1, 3, 5, 8)),
        ("parameters", (1, 3, 3, 8)),
        ("residual", (1, 3, 5, 4)),
    ],
)
def test_a_part_of_the_wrong_shape_is_refused_by_name(place, wanted):
    wrong = followed_by(PLACES[place][0], lambda _, x: x[:, :, 1:])
    with pytest.raises(MlicError) as refusal:
        shapes(parts.MLICPlusPlus(SMALL, **{place: wrong}))
    assert f"`{place}`: Mine" in str(refusal.value) and f"expected {wanted}" in str(refusal.value)


def test_a_replacement_that_cannot_run_is_refused():
    class Untyped(parts.MLICPlusPlus):
        intra = FromHyper

    class Misspelt(parts.MLICPlusPlus):
        local_context: type = FromHyper

    cases = {
        "local_context replaces nothing": Misspelt(SMALL),
        "`intra: type": Untyped(SMALL),
        r"`parameters`: FromHyper is built as kind\(config, features\)": parts.MLICPlusPlus(
            SMALL, parameters=FromHyper
        ),
        "must be a Linen class": parts.MLICPlusPlus(SMALL, local=lambda config: 3),
        "config.intra_context turns it off": parts.MLICPlusPlus(
            dataclasses.replace(SMALL, intra_context=False), intra=FromHyper
        ),
        "takes no lmbda": None,
    }
    for complaint, model in cases.items():
        with pytest.raises(MlicError, match=complaint):
            shapes(model) if model else parts.MLICPlusPlus(SMALL).apply({}, X, quantize, np.ones(1))


def test_a_context_that_names_hyper_is_asked_in_the_first_slice_and_may_decline():
    class Declining(FromHyper):
        def __call__(self, previous, anchors, hyper):
            return None if previous is None else super().__call__(previous, anchors, hyper=hyper)

    asked = []

    def record(call, inputs, options, context):
        if isinstance(context.module, FromHyper) and context.method_name == "__call__":
            asked.append((context.module.path[1:3], [each is None for each in inputs], options["hyper"].shape))
        return call(*inputs, **options)

    with nn.intercept_methods(record):
        shapes(parts.MLICPlusPlus(SMALL, inter=FromHyper, intra=FromHyper))
    assert asked == [
        (("slices_0", "inter"), [True], (1, 3, 5, 16)),
        (("slices_0", "intra"), [True, False], (1, 3, 5, 16)),
        (("slices_1", "inter"), [False], (1, 3, 5, 16)),
        (("slices_1", "intra"), [False, False], (1, 3, 5, 16)),
    ]
    first_slice = {k: v for k, v in shapes(parts.MLICPlusPlus(SMALL, intra=Declining)).items() if "slices_0" in k}
    assert first_slice.items() <= shapes_of(random_params(SMALL)).items()


@pytest.mark.slow
@pytest.mark.parametrize("local", ["attention", "both", "none"])
def test_init_takes_the_rest_from_a_checkpoint_though_the_first_slice_has_more_contexts(local, tmp_path):
    config = dataclasses.replace(SMALL, slices=(4,), local_context=local)
    mlic_jax.save(path := tmp_path / "m.safetensors", config, trained := random_params(config))
    kind = registered("from hyper", config, inter=FromHyper, intra=FromHyper)
    params = starting_params(read_config("mlicpp", settings={"model.name": "from hyper", "init": path}))
    assert sum(value.size for value in flatten(params).values()) > sum(v.size for v in flatten(trained).values())
    x_hat, bits = jax.jit(lambda p: mlic_jax.estimate(kind().apply, {"params": p}, X))(params)
    out, size, _ = forward(mlic_jax.Codec(config, trained), photo(48, 80))
    np.testing.assert_allclose(x_hat, out.x_hat, atol=1e-4)  # the new contexts start at zero
    assert bits[0] / 8 == pytest.approx(size, rel=1e-4)


@pytest.mark.slow
def test_with_two_lambdas_it_is_the_papers_model_at_every_rate(tmp_path):
    stock, image = mlic_jax.Codec(VARIABLE, params := random_params(VARIABLE)), photo(48, 80)
    mlic_jax.save(tmp_path / "m.safetensors", registered("every rate")(), params, lambdas=VARIABLE.lambdas)
    codec = mlic_jax.load(tmp_path / "m.safetensors")
    for quality in (1, 4, 7.5):
        _, size, pixels = forward(stock, image, quality)
        data = codec.compress(image, quality)
        assert len(data) - 48 == pytest.approx(size, rel=0.005, abs=3)
        np.testing.assert_allclose(codec.decompress(data), pixels, atol=1)


@pytest.mark.slow
def test_a_variable_rate_config_serves_every_rate_and_reads_its_files_of_one_rate():
    kind, params, image = registered("variable", VARIABLE), random_params(VARIABLE), photo(48, 48)
    fixed, variable = mlic_jax.Codec(kind(), params, lambdas=0.025), mlic_jax.Codec(kind(), params)
    data = fixed.compress(image)  # as release 4 wrote them
    np.testing.assert_array_equal(variable.decompress(data), fixed.decompress(data))
    np.testing.assert_array_equal(variable.decompress(variable.compress(image, 4)), fixed.decompress(data))


@pytest.mark.slow
def test_with_every_network_replaced_a_file_costs_its_estimate():
    kind = registered("all", **{place: gated(papers) for place, (papers, _) in PLACES.items()})
    gates = drawn(kind().init, X, quantize, gain=0.1)["params"]  # near 1, so that σ stays wide enough for y
    params = flatten(gates) | flatten(random_params(SMALL))
    codec = mlic_jax.Codec(kind(), nested(params))
    x_hat, bits = jax.jit(lambda p: mlic_jax.estimate(kind().apply, {"params": p}, X))(codec.params)
    data = codec.compress(photo(48, 80))
    assert len(data) - 46 == pytest.approx(float(bits[0]) / 8, rel=0.005, abs=3)
    np.testing.assert_allclose(codec.decompress(data), 255 * x_hat[0].clip(0, 1), atol=0.6)


@pytest.mark.slow
def test_a_part_that_names_train_has_batch_statistics_and_dropout(tmp_path):
    class Normed(nn.Module):
        config: mlic_jax.ModelConfig
        features: int

        @nn.compact
        def __call__(self, x, train):
            return nn.Dense(self.features)(nn.Dropout(0.1)(nn.BatchNorm(not train)(x), deterministic=not train))

    config = dataclasses.replace(SMALL, slices=(4,), local_context="none")
    registered("normed parts", config, parameters=Normed)
    settings = {"model.name": "normed parts", "steps": 2, "batch_size": 2, "freeze": ["g_a", "g_s"]}
    mlic_jax.train("mlicpp", [photo(16, 16), photo(32, 16)[16:]], tmp_path / "run", settings=settings)
    _, variables = mlic_jax.read_weights(tmp_path / "run")
    statistics = variables["batch_stats"]["mem"]["slices_0"]
    assert statistics["parameters_nonanchor"]["BatchNorm_0"]["mean"].any() and logged(tmp_path)[0]["skipped"] == 0
    codec = mlic_jax.load(tmp_path / "run")
    assert codec.decompress(codec.compress(photo(20, 30))).shape == (20, 30, 3)
    assert same(codec.config.variables(codec.params), variables)


def test_a_subclass_may_wrap_the_call_and_a_part_may_name_its_layers_freely():
    seen = []

    class Head(nn.Module):
        config: mlic_jax.ModelConfig
        features: int

        def setup(self):
            self.network = nn.Dense(self.features)

        def __call__(self, x, train):
            seen.append(train)
            return self.network(x)

    class Wrapped(parts.MLICPlusPlus):
        config: mlic_jax.ModelConfig = dataclasses.replace(SMALL, slices=(4,), local_context="none")
        parameters: type = Head

        def __call__(self, x, code, lmbda):
            return super().__call__(x, code, lmbda)

    mlic_jax.register_model("wrapped", Wrapped, multiple=16)
    config = read_config("mlicpp", ["model.name=wrapped"]).model
    weights = architecture_of(config).param_shapes()
    for key in (None, jax.random.key(0)):
        seen.clear()
        jax.eval_shape(config.forward_in_training, weights, X, quantize, None, key)
        assert seen == [key is not None] * 2


def test_two_lambdas_give_fixed_rate_weights_their_gains(tmp_path):
    mlic_jax.save(
        path := tmp_path / "m.safetensors", registered("gaining")(), random_params(SMALL), lambdas=(0.002, 0.05)
    )
    module, variables = mlic_jax.read_weights(path)
    assert module.config == VARIABLE and (variables["params"]["g_s"]["gains"]["exponent"] == 1).all()
    del variables["params"]["g_s"]["gains"]
    with pytest.raises(MlicError, match="missing tensor 'g_s/gains"):
        mlic_jax.save(path, module, variables)
