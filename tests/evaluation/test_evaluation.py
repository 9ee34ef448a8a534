import dataclasses
import json
import subprocess

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import mlic_jax
from mlic_jax import MlicError, ModelConfig, save
from mlic_jax.check import subjects
from mlic_jax.cli import main
from mlic_jax.evaluation import curves
from mlic_jax.evaluation.attention_maps import attention_maps, attention_row
from mlic_jax.evaluation.complexity import count_costs, module_costs
from mlic_jax.forward.parts import MLICPlusPlus
from mlic_jax.ops import attention, checkerboard
from mlic_jax.training.recipes import read_config
from mlic_jax.weights import store
from mlic_jax.weights.configs import as_config
from tests.helpers import SMALL, cluster_of_two, command, environment, photo, random_params, saved, with_devices


@pytest.mark.parametrize("name, percent", [("MLIC", -8.79), ("MLIC+", -12.56), ("MLIC++", -13.09)])
def test_bd_rates_match_the_known_answers(name, percent):
    clic = curves.published("clic")
    result = curves.bd_rate(clic[name], clic["VTM-17.0"])
    assert result.percent == pytest.approx(percent, abs=0.005)
    assert "VTM-17.0" in str(result) and f"{clic[name].psnr[0]:.2f} to {clic[name].psnr[-1]:.2f} dB" in str(result)


@pytest.mark.parametrize("dataset", ["kodak", "tecnick", "clic"])
def test_recent_codecs_have_curves_that_beat_vtm(dataset):
    published = curves.published(dataset)
    anchor = published["VTM-17.0" if dataset == "clic" else "VTM-18.0"]
    for name in ("TCM", "TCM-Middle", "TCM-Small", "DCAE", "LALIC"):
        assert curves.bd_rate(published[name], anchor).percent < 0 and ": " in published[name].source


def test_lalics_curve_gives_the_bd_rate_that_its_authors_print():
    """Their anchor on Kodak is CompressAI's curve, at the six QPs from 47 to 22."""
    kodak = curves.published("kodak")
    vtm = kodak["VTM (CompressAI)"]
    anchor = curves.Curve("VTM-9.1", vtm.bpp[:6], vtm.psnr[:6])
    assert curves.bd_rate(kodak["LALIC"], anchor).percent == pytest.approx(-15.26, abs=0.1)


def test_bd_rate_does_not_extrapolate():
    anchor = curves.Curve("anchor", [1, 2, 3, 4], [30, 31, 32, 33])
    with pytest.raises(MlicError, match="four distinct points"):
        curves.bd_rate(curves.Curve("few", [1, 2, 3], [30, 31, 32]), anchor)
    with pytest.raises(MlicError, match="do not overlap"):
        curves.bd_rate(curves.Curve("far", [1, 2, 3, 4], [40, 41, 42, 43]), anchor)


def test_eval_scores_real_files_and_compares_them(codec, tmp_path, capsys):
    images = [photo(), photo(100, 128)]
    (folder := tmp_path / "$x^$ photos").mkdir()  # matplotlib would take this for mathematics
    for i, image in enumerate(images):
        (folder / f"{i}.png").write_bytes(saved(image))
    outputs = ["--out", str(tmp_path / "r.json"), "--plot", str(tmp_path / "r.png")]
    assert (
        main(["eval", "--dataset", str(folder), "--measure", "webp", "--measure", "avif", "--per-image", *outputs]) == 0
    )
    results, files = json.loads((tmp_path / "r.json").read_text())["results"], [codec.compress(x, 2) for x in images]
    assert results["bpp"][1] == pytest.approx(np.mean([8 * len(files[0]) / 128 / 96, 8 * len(files[1]) / 12800]))
    psnrs = [peak_signal_noise_ratio(x, codec.decompress(data)) for x, data in zip(images, files, strict=True)]
    assert results["psnr-rgb"][1] == pytest.approx(np.mean(psnrs))
    assert results["ms-ssim-rgb"] == [None] * 6 and len(results["encoding_time"]) == len(results["decoding_time"]) == 6
    printed = capsys.readouterr().out
    assert "1.png" in printed and "BD-rate against webp (measured): -" in printed
    assert Image.open(tmp_path / "r.png").width > 500
    assert main(["eval", "--dataset", str(folder), *outputs]) == 1 and "already exists" in capsys.readouterr().err


@pytest.mark.slow
def test_estimates_are_labelled_and_several_models_make_a_curve(small_codec, tmp_path, capsys):
    (tmp_path / "a.png").write_bytes(saved(image := photo(176, 176)))
    (model := tmp_path / "m.safetensors").write_bytes(store.to_bytes(store.Model(SMALL, small_codec.params)))
    arguments = ["--dataset", tmp_path, "--model", model, "--model", model, "--estimate", "--out", tmp_path / "r.json"]
    assert main(["eval", *map(str, arguments)]) == 0
    report = json.loads((tmp_path / "r.json").read_text())
    assert "estimated" in report["name"] and "estimated bpp" in capsys.readouterr().out
    assert report["results"]["bpp"] == pytest.approx(
        [8 * (len(small_codec.compress(image)) - 24) / 176**2] * 2, rel=0.01
    )
    assert 0 <= report["results"]["ms-ssim-rgb"][0] < 1


@pytest.mark.slow
def test_images_are_shared_among_hosts_and_devices(tmp_path):
    config = dataclasses.replace(SMALL, slices=(4,))
    save(model := tmp_path / "m.safetensors", config, random_params(config))
    for i in range(5):
        (tmp_path / f"{i}.png").write_bytes(saved(photo(20 + 9 * i, 50)))
    arguments = ["eval", "--dataset", str(tmp_path), "--model", str(model), "--out"]
    variables = environment(MLIC_COMPILE="always", **with_devices(2))
    hosts = [
        subprocess.Popen(command("-m", "mlic_jax", *arguments, tmp_path / f"{i}.json", *flags), env=variables)
        for i, flags in enumerate(cluster_of_two())
    ]
    assert [host.wait(600) for host in hosts] == [0, 0] and not (tmp_path / "1.json").exists()
    assert main([*arguments, str(tmp_path / "alone.json")]) == 0
    shared, alone = (json.loads((tmp_path / name).read_text())["per_image"][0] for name in ("0.json", "alone.json"))
    assert [row["image"] for row in shared] == [f"{i}.png" for i in range(5)]
    assert [row["bpp"] for row in shared] == pytest.approx([row["bpp"] for row in alone], rel=0.02)


@pytest.mark.slow
def test_one_host_scores_a_metric_of_the_whole_set(tmp_path):
    (folder := tmp_path / "set").mkdir()
    for i in range(3):
        (folder / f"{i}.png").write_bytes(saved(photo(20 + i, 50)))
    (plugin := tmp_path / "rows.py").write_text(
        "import mlic_jax\nmlic_jax.register_metric('rows', lambda a, b: sum(map(len, b)), whole_set=True)"
    )
    arguments = ["eval", "--dataset", folder, "-q4", "--plugin", plugin, "--metric=rows", "--out", tmp_path / "r.json"]
    hosts = [
        subprocess.Popen(command("-m", "mlic_jax", *arguments, *flags), env=environment()) for flags in cluster_of_two()
    ]
    assert [host.wait(600) for host in hosts] == [0, 0]
    assert json.loads((tmp_path / "r.json").read_text())["results"]["rows"] == [63]


def test_a_registered_models_work_is_split_between_its_two_sides():
    """Counted by hand, for the 8×8 latents of 64×64 pixels."""
    g_a = g_s = 64 * (8 * 8 * 3) * 8
    h_a, h_s = 16 * (3 * 3 * 8) * 4, 16 * (3 * 3 * 4) * 16
    context = 64 * (3 * 3 * 24) * 16 + 64 * 16 * 16
    costs = count_costs(subjects.model("derived").config, 64, 64)
    assert (costs.encoder.macs, costs.decoder.macs) == (g_a + h_a + h_s + context, h_s + context + g_s)


@pytest.mark.slow
def test_a_raster_context_is_counted_once_and_on_both_sides():
    modules, encoder, decoder = count_costs(read_config("mbt2018").model, 512, 768)
    each_position = 12 * 192 * 384 + 768 * 640 + 640 * 512 + 512 * 384
    assert modules["context"].macs == 32 * 48 * each_position
    assert decoder.macs == sum(modules[name].macs for name in ("context", "h_s", "g_s"))
    assert encoder.macs == sum(modules[name].macs for name in ("context", "h_s", "g_a", "h_a"))


@pytest.mark.slow
def test_an_nnx_models_work_goes_to_its_modules():
    import tests.nnx_models  # noqa: F401

    modules, encoder, decoder = count_costs(read_config("mlicpp", ["model.name=nnx"]).model, 64, 64)
    assert modules["analysis"].macs == modules["synthesis"].macs == encoder.macs == decoder.macs == 64 * 64 * 3 * 4
    assert "rest" not in modules


@pytest.mark.slow
@pytest.mark.parametrize("layout, gmacs", [(2024, 443.1), (2023, 494.1)])
def test_parameters_and_macs_match_the_paper(layout, gmacs):
    costs = module_costs(ModelConfig(layout=layout), 512, 768)
    assert [costs[n].parameters for n in ("channel", "local", "intra", "inter")] == [5810112, 755220, 659232, 4633344]
    assert sum(cost.macs for cost in costs.values()) / 1e9 == pytest.approx(gmacs, abs=0.05)


@pytest.mark.slow
def test_scaling_marks_what_it_did_not_run(small_codec, tmp_path):
    (model := tmp_path / "m.safetensors").write_bytes(store.to_bytes(store.Model(SMALL, small_codec.params)))
    arguments = ["--model", model, "--sides", 128, 1024, "--run-up-to", 128, "--plot", tmp_path / "s.png"]
    assert main(["complexity", *map(str, arguments), "--out", str(tmp_path / "s.json")]) == 0
    rows = json.loads((tmp_path / "s.json").read_text())["scaling"]
    assert [row["measured"] for row in rows] == [True, False, True, False]
    assert rows[1]["gmacs"] == pytest.approx(64 * rows[0]["gmacs"]) and rows[3]["gmacs"] > 1.05 * rows[1]["gmacs"]


@pytest.mark.parametrize("kind", ["linear", "vanilla"])
def test_an_attention_row_is_what_the_attention_applies(kind):
    q, k = np.random.default_rng(0).normal(size=(2, 7, 4)).astype("f4")
    where, identity = np.arange(7) % 2 == 0, np.tile(np.eye(7, dtype="f4"), 2)
    options = {"scale": 0.5} if kind == "vanilla" else {}
    matrix = getattr(attention, f"{kind}_attention")(q, k, identity, 2, where, **options).reshape(7, 2, 7).mean(axis=1)
    row = attention_row(dataclasses.replace(SMALL, global_attention=kind), q[3], k, 2, where)
    np.testing.assert_allclose(row, matrix[3], atol=1e-6)


def test_attention_maps_are_drawn(small_codec, tmp_path):
    inter, intra = attention_maps(model := store.Model(SMALL, small_codec.params), photo(), 1, (20, 5)).values()
    assert inter.sum() == pytest.approx(1) == intra.sum() and inter.min() > 0
    assert ((intra > 0) == checkerboard.mask(8, 6, checkerboard.ANCHORS)[..., 0]).all()
    (tmp_path / "a.png").write_bytes(saved(photo()))
    (tmp_path / "m").write_bytes(store.to_bytes(model))
    arguments = ["attention", str(tmp_path / "a.png"), "--model", str(tmp_path / "m"), "-o", str(tmp_path / "maps.png")]
    assert main([*arguments, "--slice", "0"]) == main([*arguments, "--query", "96,0"]) == 1
    assert main(arguments) == 0 and Image.open(tmp_path / "maps.png").width > 500


@pytest.mark.slow
def test_mlics_sides_are_those_that_its_derived_codec_runs():
    """The parts compute the same model as a forward pass, whose sides are found from its trace."""
    config = dataclasses.replace(SMALL, residual_prediction=False)  # whose last run a derived encoder leaves out
    stock = count_costs(config, 64, 64)
    mlic_jax.register_model("parts", MLICPlusPlus)
    traced = count_costs(as_config(MLICPlusPlus(config)), 64, 64)

    def lead(costs):
        return costs.encoder.macs + costs.encoder.other_macs - costs.decoder.macs - costs.decoder.other_macs

    first_skip = 32 * 32 * 3 * 8  # which is traced as a sum, and not as a product
    assert lead(stock) == lead(traced) + first_skip != 0
    modules, encoder, decoder = count_costs(subjects.model("embedded").config, 64, 64)
    once = sum(cost.macs for name, cost in modules.items() if name in ("g_a", "g_s", "h_a", "bank"))
    assert encoder.macs + decoder.macs == 2 * sum(cost.macs for cost in modules.values()) - once
