import concurrent.futures
import dataclasses
import hashlib
import io
import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image, ImageCms, ImageDraw

import mlic_jax
from mlic_jax import BadFileError, MlicError
from mlic_jax.bitstream import container
from mlic_jax.coding import descent
from mlic_jax.evaluation.scores import psnr
from mlic_jax.images import fidelity
from mlic_jax.weights.architectures import changed_settings
from mlic_jax.weights.tensors import flatten
from tests import oracle
from tests.helpers import (
    SHARED,
    SMALL,
    assert_follows_the_float_model,
    coder_of,
    forward,
    latents_of,
    needs_shared,
    photo,
)


@pytest.mark.parametrize("quality", [0.0, 1.0, 6.0, 8.0, 10.0])
def test_a_file_is_what_the_float_model_predicts(first, quality):
    assert_follows_the_float_model(first, photo(107, 75), quality)  # odd in cells, and smaller than its canvas


@pytest.mark.slow
def test_so_is_a_file_from_the_papers_architecture(small_codec):
    assert_follows_the_float_model(small_codec, photo(107, 75))


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("quality", [0.0, 1.0, 6.0, 8.0, 10.0])
def test_so_is_a_kodak_file(first, codec, quality):
    image = np.asarray(Image.open(SHARED / "kodak/kodim05.png"))
    assert_follows_the_float_model(first, image, quality)
    data, (_, estimate, pixels) = codec.compress(image, quality), forward(codec, image, quality)  # by other paths
    assert len(data) - 25 == pytest.approx(estimate, rel=0.005)
    assert psnr(image, codec.decompress(data)) == pytest.approx(psnr(image, pixels), abs=0.05)
    out = oracle.forward_along(codec, image, data, quality)[0]  # and by the file's own paths
    assert len(data) - 25 == pytest.approx((out.y_bits.sum() + out.z_bits.sum()) / 8, rel=0.005)
    assert psnr(image, codec.decompress(data)) == pytest.approx(psnr(image, oracle.pixels_of(out)), abs=0.01)


def with_scaled_layer(codec, module, layer, factor):
    scaled = jax.tree.map(lambda value: value * np.float32(factor), codec.params[module][layer])
    return mlic_jax.Codec(codec.config, codec.params | {module: codec.params[module] | {layer: scaled}})


@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize("module, layer", [("g_a", "block6"), ("h_a", "conv4"), ("h_s", "conv4")])
def test_activations_far_from_the_usual_still_round_trip(small_codec, module, layer, factor):
    codec, image = with_scaled_layer(small_codec, module, layer, factor), photo(107, 75)
    y_hat = latents_of(codec, codec.compress(image))
    assert np.abs(y_hat - forward(codec, image)[0].y[0]).max() <= 1.01  # ½ from rounding and ½ from the lrp


def test_latents_that_are_not_finite_are_refused(small_codec):
    broken = small_codec.params | {"g_a": jax.tree.map(lambda value: value * np.nan, small_codec.params["g_a"])}
    with pytest.raises(MlicError, match="NaN"):
        mlic_jax.Codec(SMALL, broken).compress(photo())
    with pytest.raises(MlicError, match="NaN or values past"):
        with_scaled_layer(small_codec, "g_a", "block6", 1e37).compress(photo())


def test_size_and_psnr_rise_with_quality(codec):
    image = photo()
    files = [codec.compress(image, quality) for quality in (0, 1, 2, 3, 3.5, 4, 5, 6, 8, 10)]
    points = [(len(data), psnr(image, codec.decompress(data))) for data in files]
    assert all(a[0] < b[0] and a[1] < b[1] for a, b in itertools.pairwise(points))
    assert codec.compress(image) == files[5]


@pytest.mark.parametrize("shape", [(1, 1), (65, 63), (1, 128), (128, 2)])
def test_any_size_comes_back(codec, shape):
    decoded = codec.decompress(codec.compress(photo(*shape), 6))
    assert decoded.shape == (*shape, 3) and decoded.dtype == np.uint8 and decoded.flags.writeable
    assert psnr(photo(*shape), decoded) > 30


@pytest.mark.slow
def test_one_more_row_and_column_cost_little(codec):
    assert len(codec.compress(photo(513, 513))) <= 1.12 * len(codec.compress(photo(512, 512)))


@pytest.mark.slow
def test_tiles_leave_no_seam(codec):
    image = photo(17, 3000)
    data = codec.compress(image)
    assert len(container.unpack(data).tiles) == 2
    decoded = codec.decompress(data)
    # The picture repeats every 384 pixels, and the tiles meet at 1536.
    assert psnr(image[:, 1520:1552], decoded[:, 1520:1552]) > psnr(image[:, 1136:1168], decoded[:, 1136:1168]) - 1.5


@pytest.mark.parametrize("which", ["small_codec", "codec"])
def test_transforms_in_pieces_equal_the_whole(which, request, monkeypatch):
    runner, results = coder_of(request.getfixturevalue(which)).runner, []
    for side in (64, 7):
        monkeypatch.setattr(runner, "_piece_side", lambda *_, side=side: side)
        y = runner.analyse(photo(16 * 19, 16 * 21), 4)
        results.append((y, runner.synthesise(results[0][0] if results else y, 4, deep=True)))
    jax.tree.map(lambda whole, cut: np.testing.assert_allclose(cut, whole, atol=1e-3), *results)


def screenshot():
    image = Image.new("RGB", (128, 128), "white")
    ImageDraw.Draw(image).multiline_text((2, 2), "File Edit View Help\n" * 9, "black")
    return np.asarray(image)


@pytest.mark.parametrize(
    "image, most_bpp, least_psnr",
    [
        (np.zeros((128, 128, 3), "u1"), 0.1, 40),
        (np.full((128, 128, 3), 255, "u1"), 0.1, 40),
        (np.random.default_rng(0).integers(0, 256, (128, 128, 3), "u1"), 12, 11),
        (np.dstack([np.indices((128, 128)).sum(0) % 2 * 255] * 3).astype("u1"), 8, 20),
        (screenshot(), 5, 28),
    ],
    ids=["black", "white", "noise", "checkerboard", "screenshot"],
)
def test_extreme_pictures_do_not_blow_up(codec, image, most_bpp, least_psnr):
    data = codec.compress(image)
    assert 8 * len(data) / 128**2 <= most_bpp and psnr(image, codec.decompress(data)) >= least_psnr


@pytest.mark.slow
@pytest.mark.parametrize("quality", [0, 10])
@pytest.mark.parametrize("kind", ["black", "white", "noise", "checkerboard", "blocks"])
def test_extreme_pictures_stay_inside_the_fixed_point_range_at_both_ends(first, codec, kind, quality):
    rows, columns = np.indices((64, 64))
    planes = {
        "black": 0 * rows,
        "white": 0 * rows + 1,
        "checkerboard": rows + columns,
        "blocks": rows // 16 + columns // 16,
    }
    image = np.dstack([planes.get(kind, rows) % 2 * 255] * 3).astype("u1")
    image = np.random.default_rng(0).integers(0, 256, image.shape, "u1") if kind == "noise" else image
    trellised = 1.5 + 4 * (np.arange(768) == 0)  # plain white and black are coded four steps past the range
    for each, furthest in ((first, 0.501), (codec, trellised)):
        y, data = coder_of(each).runner.analyse(image, quality), each.compress(image, quality)
        assert np.abs(y).max() < 32000 / 8 and (np.abs(latents_of(each, data) - y) <= furthest).all()
        assert container.unpack(data).quality == quality and data[4] == 2


def test_a_size_target_reaches_the_whole_range(codec):
    for quality in (0.2, 9.7):
        size = len(codec.compress(photo(), quality))
        data = codec.compress(photo(), bpp=8 * size / (128 * 96))
        assert 0.97 * size <= len(data) <= size and container.unpack(data).quality == pytest.approx(quality, abs=0.3)


def test_grey_comes_back_grey_and_alpha_exactly(codec):
    alpha = np.random.default_rng(0).integers(0, 256, (128, 96), "u1")
    grey = photo()[..., 1]
    assert psnr(grey, codec.decompress(codec.compress(grey))) > 30
    for colour in (photo(), grey):
        image = np.dstack([colour, alpha])
        decoded = codec.decompress(codec.compress(image, 6))
        assert (decoded[..., -1] == alpha).all() and psnr(image[..., :-1], decoded[..., :-1]) > 30


def test_the_same_picture_gives_the_same_bytes_in_any_form_and_thread(codec):
    image = photo()
    forms = [image, jnp.asarray(image), Image.fromarray(image), np.asfortranarray(image)] * 2
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        files = set(pool.map(mlic_jax.load().compress, forms))
        decoded = {pixels.tobytes() for pixels in pool.map(codec.decompress, [*files] * 4)}
    assert files == {codec.compress(image)} and len(decoded) == 1


@pytest.mark.parametrize(
    "image, options, complaint",
    [
        (np.zeros((9, 9, 3)), {}, "uint8.*255"),
        (np.zeros((3, 9, 9), "u1"), {}, "channels must come last"),
        (np.zeros((0, 9, 3), "u1"), {}, "empty"),
        (np.zeros((1, 9, 9, 3), "u1"), {}, "H×W×3"),
        (np.broadcast_to(np.uint8(0), (20000, 20000, 3)), {}, "250 megapixels"),
        ("photo.png", {}, "not str"),
        (photo(), {"quality": -0.1}, "from 0 to 10"),
        (photo(), {"quality": float("nan")}, "from 0 to 10"),
        (photo(), {"quality": 2, "bpp": 1}, "not both"),
        (photo(), {"bpp": -1}, "positive"),
        (photo(), {"effort": 5}, "0, 1, 2, 3 or 4"),
        (photo(), {"bpp": 0.001}, "range does not reach"),
        (photo(), {"bpp": 20}, "range does not reach"),
    ],
)
def test_bad_arguments_say_what_was_expected(codec, image, options, complaint):
    with pytest.raises(MlicError, match=complaint):
        codec.compress(image, **options)


def test_other_weights_are_refused_by_name(codec, small_codec):
    with pytest.raises(BadFileError, match=f"needs model {small_codec.model_id}"):
        codec.decompress(small_codec.compress(photo()))
    with pytest.raises(MlicError, match="fixed rate"):
        small_codec.compress(photo(), quality=4)


def test_a_stream_that_decodes_wrongly_says_so(codec):
    file = container.unpack(codec.compress(photo()))
    (check, stream), random = file.tiles[0], np.random.default_rng(0)
    for wrong in (b"", stream[: len(stream) // 2], b"\xff" * 99, random.bytes(len(stream))):
        with pytest.raises(BadFileError, match="not those that were encoded"):
            codec.decompress(container.pack(file._replace(tiles=(container.Tile(check, wrong),))))


@pytest.mark.slow
def test_a_size_target_is_met_from_below_and_effort_never_costs_psnr(codec):
    for bpp in np.geomspace(0.7, 2, 24):  # closely spaced, since the size may jump where another method wins
        plain, searched = (codec.compress(photo(), bpp=bpp, effort=effort) for effort in (0, 1))
        assert all(0.97 * bpp <= 8 * len(data) / (128 * 96) <= bpp for data in (plain, searched))
        assert psnr(photo(), codec.decompress(searched)) >= psnr(photo(), codec.decompress(plain))


@pytest.mark.slow
@pytest.mark.parametrize("which, quality", [("codec", 3), ("small_codec", None)])
def test_more_effort_lowers_the_cost(which, quality, request):
    codec, image, costs = request.getfixturevalue(which), photo(107, 75), []
    for effort in range(5):
        data = codec.compress(image, quality, effort=effort)
        error = fidelity.mse(image, codec.decompress(data))
        costs.append(8 * len(data) / (107 * 75) + codec.config.lambda_at(quality or 4) * error)
    assert costs[4] < costs[3] < costs[2] < costs[1] <= costs[0]


@pytest.mark.slow
@pytest.mark.parametrize("cells", [(32, 48), (48, 32), (24, 24)])
def test_descent_does_not_pad_common_sizes(codec, cells, monkeypatch):
    image, shapes = photo(16 * cells[0], 16 * cells[1]), []
    monkeypatch.setattr(descent, "_anneal", lambda config, call, y, *rest: shapes.append(y.shape[1:3]) or y)
    codec.compress(image, effort=1)
    assert shapes == [cells]


def test_descent_is_not_asked_to_match_pixels_past_the_edge(codec, monkeypatch):
    image, wanted = photo(33, 49), []
    monkeypatch.setattr(descent, "_anneal", lambda config, call, y, *rest: wanted.append(np.array(call.args[2])) or y)
    codec.compress(image, effort=1)
    assert (wanted[0][0, :33, :49] == image).all() and np.isfinite(wanted[0]).sum() == image.size


@pytest.mark.slow
def test_tries_near_the_same_latents_find_a_cheaper_path_through_the_trellis(codec, monkeypatch):
    monkeypatch.setattr(descent, "descend", lambda model, plans, rgb, y, *rest: y.copy())
    image = photo(64, 64)

    def cost(data):
        return 8 * len(data) / 64**2 + codec.config.lambda_at(4) * fidelity.mse(image, codec.decompress(data))

    assert cost(codec.compress(image, 4, effort=4)) < cost(codec.compress(image, 4))


def test_an_effort_that_does_harm_is_not_used(codec, monkeypatch):
    monkeypatch.setattr(descent, "descend", lambda model, plans, rgb, y, *rest: y + 0.7)
    assert codec.compress(photo(), effort=3) == codec.compress(photo())


def test_pillow_opens_and_saves(codec, tmp_path):
    mlic_jax.register_pillow()
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for mode in ("RGB", "RGBA", "L", "LA"):
        image = Image.fromarray(photo()).convert(mode)
        image.info["icc_profile"] = profile
        image.save(tmp_path / "a.mlic", quality=2)
        assert (data := (tmp_path / "a.mlic").read_bytes()) == codec.compress(image, 2)
        with Image.open(tmp_path / "a.mlic") as opened:
            assert (opened.format, opened.mode, opened.info["icc_profile"]) == ("MLIC", mode, profile)
            assert (np.asarray(opened) == codec.decompress(data)).all()
    with pytest.raises(OSError, match="checksum"):
        Image.open(io.BytesIO(data[:-1]))


@pytest.mark.tfc
def test_both_coders_agree_on_an_image(codec):
    tfc, data = mlic_jax.load(coder="tfc"), codec.compress(photo(), 6)
    assert tfc.compress(photo(), 6) == data and (tfc.decompress(data) == codec.decompress(data)).all()


def test_a_setting_that_the_model_never_reads_does_not_change_its_id(small_codec):
    other, data = (
        mlic_jax.Codec(dataclasses.replace(SMALL, pixel_width=32), small_codec.params),
        small_codec.compress(photo()),
    )
    assert other.model_id == small_codec.model_id
    digest = hashlib.sha256(
        json.dumps(changed_settings(other.config), sort_keys=True).encode()
    )  # as formats 1 and 2 were released
    for name, value in flatten(other.params).items():
        digest.update(name.encode() + value.tobytes())
    stored = container.pack(container.unpack(data)._replace(model=digest.digest()[:6]))
    np.testing.assert_array_equal(other.decompress(stored), small_codec.decompress(data))
