import json

import jax
import numpy as np
import pytest

import mlic_jax
from mlic_jax import MlicError
from mlic_jax.runtime import jaxprs
from mlic_jax.training.loss import rate_distortion
from mlic_jax.training.optimizers import learning_rate
from mlic_jax.training.recipes import TrainConfig, read_config
from mlic_jax.training.step import initial_state, train_step
from mlic_jax.weights.tensors import flatten
from tests import oracle
from tests.helpers import (
    ROOT,
    SMALL_SETTINGS,
    photo,
    random_params,
)
from tests.training.models import plain_config

CONFIGS = ROOT / "configs"


def test_the_recipe_is_the_papers():
    config = read_config(CONFIGS / "mlicpp_mse_5.toml")
    assert (config.model, config.batch_size, config.steps, config.clip) == (mlic_jax.ModelConfig(), 32, 2_000_000, 1)
    rates = learning_rate(config, np.array([5000, 1_499_999, 1_500_000, 1_800_000, 1_900_000, 1_999_999]))
    np.testing.assert_allclose(rates, [1e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6], rtol=1e-5)
    assert (config.crop_at(1_199_999), config.crop_at(1_200_000)) == (256, 512)
    lambdas = [read_config(path).model.lambdas[0] for path in sorted(CONFIGS.rglob("mlicpp_ms*.toml"))]
    assert lambdas == [0.0018, 0.0035, 0.0067, 0.013, 0.025, 0.0483, 2.4, 4.58, 8.73, 16.64, 31.73, 60.5]


@pytest.mark.parametrize(
    "setting, complaint",
    [
        ("stepz=3", "unknown key 'stepz'; did you mean 'steps'"),
        ("model.widht=3", "unknown key 'model.widht'"),
        ("steps=many", "steps must be a whole number"),
        ("steps=true", "steps must be"),
        ("batch_size=0", "batch_size must be positive"),
        ("learning_rate=nan", "learning_rate must be"),
        ("crop=100", "crop must be a multiple of 16"),
        ("accumulate=5", "batch_size must be divisible"),
        ("model.window=4", "model.window must be"),
        ("model.local_context=sideways", "model.local_context must be one of"),
        ("model=3", "model must be a table"),
        ("crop=128", "crop must be at least 161 for the five scales"),
        ("steps", "key=value"),
        ("schedule=linear", 'schedule must be "cosine", or'),
        ("optimizer=3", "optimizer must be the name"),
        ("optimizer_options=3", "optimizer_options must be a table"),
        ("optimizer_options.b1=nan", "optimizer_options.b1 must be"),
        ("distortion={}", "distortion must be a name, or a table"),
        ("distortion.mse=-1", "distortion.mse must be 0 or more"),
        ("distortion.mse=much", "distortion.mse must be a finite number"),
        ("adversary.wieght=1", "did you mean 'adversary.weight'"),
        ("adversary={weight=1, start=-1}", "adversary.start must be"),
        ("adversary.start=5", "adversary.start would have no effect"),
        ("qualities=[2,3]", "qualities would have no effect"),
        ("rotation_rate=2", "rotation_rate would have no effect"),
        ("decodable=false", "decodable would have no effect"),
        ("profile=[3e6,4e6]", "profile would have no effect"),
        ("model.pixel_width=8", "model.pixel_width would have no effect"),
    ],
)
def test_a_bad_key_or_value_is_refused_by_name(setting, complaint):
    with pytest.raises(MlicError, match=complaint):
        read_config(CONFIGS / "mlicpp_msssim_1.toml", [setting])


def test_the_papers_recipes_are_listed_first_and_the_embedded_ones_last_under_their_names(tmp_path):
    with pytest.raises(
        MlicError, match=r"recipes are mlicpp, .*ablation_8, .*, bmshj2018-factorized, .*, tiny_stage5$"
    ):
        read_config("nothing")
    (tmp_path / "mine.toml").write_text(f"extends = '{CONFIGS}/tiny_stage2.toml'")
    names = "tiny_stage2", CONFIGS / "tiny_stage2.toml", tmp_path / "mine.toml"
    assert all(read_config(name) == read_config(CONFIGS / "embedded/tiny_stage2.toml") for name in names)


def test_every_recipe_reads_and_a_later_setting_may_switch_its_keys_off():
    for path in CONFIGS.rglob("*.toml"):
        config = read_config(path)
        assert TrainConfig.from_table(json.loads(json.dumps(config.to_table()))) == config
    assert not read_config("embedded_2", ["model.lambdas=[0.01]"]).model.variable_rate
    assert read_config("mlicpp", ["late_crop=0"]).crop_at(2_000_000) == 256
    for recipe, settings in (("mlicpp", ["late_crop=0", "late_crop_step=5"]), ("embedded_2", ["fit_scales_to=noise"])):
        with pytest.raises(MlicError, match="no effect"):
            read_config(recipe, settings)


def test_a_sum_of_distortions_is_replaced_whole_or_changed_term_by_term():
    def weights(*settings):
        config = read_config("mlicpp", ["distortion={mse=0.5, lpips=300}", *settings])
        return {name: weight for name, weight, _ in config.terms()}

    assert weights("distortion={dists=2}") == {"dists": 2}
    assert weights("distortion.dists=2", "distortion.mse=0") == {"lpips": 300, "dists": 2}
    assert weights("distortion=ms-ssim") == {"ms-ssim": 1}
    with pytest.raises(MlicError, match="crop must be at least 161"):
        weights("distortion.ms-ssim=1", "crop=64")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = (CONFIGS / "embedded/tiny.toml").read_text(encoding="utf-8")
    (tmp_path / "a.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_config(tmp_path / "a.toml") == read_config(CONFIGS / "tiny.toml")


@pytest.mark.parametrize("text, complaint", [('extends = "a.toml"', "extends itself"), ("# nothing", "is empty")])
def test_a_config_that_is_empty_or_extends_itself_is_refused(tmp_path, text, complaint):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(MlicError, match=complaint):
        read_config(tmp_path / "a.toml")


def test_a_recipe_is_found_by_name_and_can_be_extended_from_anywhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text('extends = "mlicpp_mse_2"\nsteps = 7')
    assert read_config("mine.toml") == read_config("mlicpp_mse_2", settings={"steps": 7})
    assert read_config("mlicpp_mse_2") == read_config(CONFIGS / "mlicpp_mse_2.toml")
    with pytest.raises(MlicError, match="The recipes are mlicpp, "):
        read_config("mlicpp_mse_7")


@pytest.mark.parametrize(
    "settings, word",
    [
        pytest.param({}, "HIGH,", marks=pytest.mark.slow),
        ({"precision": "highest"}, "HIGHEST"),
        ({"precision": "default"}, "DEFAULT"),
    ],
)
def test_the_precision_reaches_the_products(settings, word):
    config = plain_config(**settings) if settings else read_config("ablation_8", [*SMALL_SETTINGS, "model.slices=[4]"])
    batch = {"image": photo(16, 16)[None], "number": np.zeros(1, "i4"), "bad_files": np.zeros(1, "i4")}
    text = (
        jax.jit(lambda p: train_step(config, initial_state(config, p), batch))
        .lower(config.architecture.param_shapes())
        .as_text()
    )
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all(word in line for line in products)


VARIANTS = {name: [] for name in (*(f"ablation_{i}" for i in range(1, 9)), "vanilla", "mlic", "mlicpp_variable")}
VARIANTS |= {"mlicplus": ["model.slices=[4,4,4]"], "mlicpp_msssim_3": [], "mlicpp": ["model.layout=2023"]}
WITH_OTHER_STEPS = ("vanilla", "mlic", "mlicplus", "ablation_6", "mlicpp_variable", "mlicpp")


def variant(name):
    """Its config, weights, and training loss as a function of those."""
    config = read_config(CONFIGS / f"{name}.toml", SMALL_SETTINGS + VARIANTS[name])
    side = 176 if "msssim" in name else 64
    x, keys = photo(side, side)[None] / np.float32(255), jax.random.split(jax.random.key(0), 1)
    return config, random_params(config.model), lambda params: rate_distortion(config, params, x, keys)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mlicpp_variable", "mlicpp_msssim_3"])
def test_a_gradient_reaches_every_kernel_and_lowers_the_loss(name):
    _, params, loss_of = variant(name)
    step = jax.jit(jax.value_and_grad(loss_of))
    loss, gradients = jax.device_get(step(params))
    assert [name for name, g in flatten(gradients).items() if not g.any() and name.endswith("kernel")] == []
    norm = np.sqrt(sum(np.square(g).sum() for g in jax.tree.leaves(gradients)))
    assert step(jax.tree.map(lambda p, g: p - 0.01 * g / norm, params, gradients))[0] < loss


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_learns_every_kernel_and_codes_as_it_computes(name, monkeypatch):
    config, params, loss_of = variant(name)
    # A kernel that the loss does not move gets a constant for its gradient, so tracing is enough to find one.
    traced, leaves = jax.make_jaxpr(jax.grad(loss_of))(params), jax.tree.leaves_with_path(params)
    varying = jaxprs.interpret(traced, [True] * len(leaves), lambda op, x: [any(x)] * len(op.outvars), lambda *_: False)
    assert all(varies for (path, _), varies in zip(leaves, varying, strict=True) if path[-1].key == "kernel")

    for seed, mode in enumerate(("never", "never", "always" if name in WITH_OTHER_STEPS else "never")):
        monkeypatch.setenv("MLIC_COMPILE", mode)
        oracle.assert_coded_as_computed(mlic_jax.Codec(config.model, random_params(config.model, seed)), photo(107, 75))


def test_each_span_of_qualities_gets_an_equal_share(monkeypatch):
    drawn = []

    def forward(config, params, x, quality, keys, given, lmbda):
        drawn.extend(np.asarray(quality))
        return x, {}, {}

    monkeypatch.setattr("mlic_jax.training.loss.forward", forward)
    config = read_config("tiny", ["qualities=[1, 2, 10]"])
    rate_distortion(config, {}, np.zeros((2000, 1, 1, 3), np.float32), jax.random.split(jax.random.key(0), 2000))
    np.testing.assert_allclose(np.quantile(drawn, [0, 0.25, 0.75, 1]), [1, 1.5, 6, 10], atol=0.4)


def test_a_run_that_ends_before_its_adversary_starts_is_refused():
    start = read_config("perceptual").adversary.start
    with pytest.raises(MlicError, match=f"end before adversary.start = {start}"):
        read_config("perceptual", [f"steps={start}"])
    assert read_config("perceptual", [f"steps={start + 1}"]).adversary.weight
    assert not read_config("perceptual", ["steps=200", "adversary.weight=0"]).adversary.weight
