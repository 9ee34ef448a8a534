import io
import os

import numpy as np
import pytest
from PIL import Image

from mlic_jax import MlicError
from mlic_jax.data import pipeline
from mlic_jax.data.pipeline import Crops
from mlic_jax.data.sources import open_source
from mlic_jax.evaluation.scores import psnr
from tests import bucket
from tests.helpers import photo, run, saved


def take(batches, count):
    return [next(batches) for _ in range(count)]


def test_examples_depend_only_on_their_number(tmp_path):
    (tmp_path / "A" / "b").mkdir(parents=True)
    for i, name in enumerate(["1.PNG", "A/2.Jpeg", "A/b/3", "A/b/4.webp", "A/5.png"]):
        (tmp_path / name).write_bytes(saved(photo(80 + i, 90)))
    (tmp_path / "notes.txt").write_text("not an image")
    source = open_source(str(tmp_path))
    assert len(source) == 5
    crops = Crops(source, 32, seed=1, flips=True)
    whole = np.stack([batch["image"] for batch in take(crops.batches(0, 4, threads=1), 4)])
    assert len({crop.tobytes() for crop in whole.reshape(16, -1)}) == 16
    resumed_share = take(crops.batches(8, 4, slice(2, 4), threads=3), 2)
    assert (np.stack([batch["image"] for batch in resumed_share]) == whole[2:, 2:]).all()
    assert (next(Crops(source, 32, seed=2, flips=True).batches(0, 4))["image"] != whole[0]).any()


def test_a_run_that_the_first_release_started_resumes_on_the_same_crops(tmp_path):
    for i, name in enumerate(["b.png", "a/2.PNG", "a/10.png", "a b/c", "B.png", "a.png", "é.png"]):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(saved(np.stack([np.full((20, 20), i), *np.indices((20, 20))], -1).astype("u1")))
    (tmp_path / "a.txt").write_text("a caption")
    batches = take(Crops(open_source(str(tmp_path)), 8, seed=3, flips=True).batches(12, 4), 2)
    assert [batch["image"][:, 0, 0].tolist() for batch in batches] == [  # file, row and column, from 997b37a
        [[2, 11, 9], [0, 12, 12], [5, 7, 12], [4, 8, 4]],
        [[0, 19, 12], [3, 9, 3], [2, 6, 4], [6, 15, 1]],
    ]


def test_a_host_reads_only_its_share_and_an_epoch_has_every_image():
    class Numbered(list):
        def __getitem__(self, index):
            return saved(np.full((8, 8), index, "u1"))

    crops = Crops(Numbered(range(12)), 8, seed=0)
    first, second = (
        {int(x[0, 0, 0]) for batch in take(crops.batches(0, 4, share), 3) for x in batch["image"]}
        for share in (slice(0, 2), slice(2, 4))
    )
    assert len(first) == len(second) == 6 and first | second == set(range(12))


def test_bad_files_are_skipped_and_counted_and_odd_ones_converted(tmp_path):
    (tmp_path / "corrupt.jpg").write_bytes(saved(photo(), "JPEG")[:700])
    (tmp_path / "tiny.png").write_bytes(saved(photo(3, 3)))
    with pytest.raises(MlicError, match="could not be used"):
        next(Crops(open_source(str(tmp_path)), 64, 0).batches(0, 1))
    (tmp_path / "grey and small.png").write_bytes(saved(photo(40, 50)[..., 0]))
    batch = next(Crops(open_source(str(tmp_path)), 64, 0).batches(0, 3))
    assert batch["image"].shape == (3, 64, 64, 3) and (batch["bad_files"] > 0).sum() == 2


@pytest.mark.parametrize("kind, scaled", [("JPEG", True), ("PNG", False)])
def test_only_jpegs_are_scaled_down(tmp_path, kind, scaled):
    (tmp_path / "a").write_bytes(saved(Image.linear_gradient("L"), kind))
    crops = next(Crops(open_source(str(tmp_path)), 32, 0, (32, 40)).batches(0, 8))["image"]
    assert ((np.ptp(crops, axis=(1, 2, 3)) > 190) == scaled).all()


def test_a_large_jpeg_is_decoded_at_a_reduced_scale_into_the_same_picture(tmp_path, monkeypatch):
    (tmp_path / "a.jpg").write_bytes(saved(Image.fromarray(photo(128, 128)).resize((1152, 1152)), "JPEG", quality=95))
    crops, read, sides = Crops(open_source(str(tmp_path)), 128, 0, (128, 128)), pipeline.read_picture, []

    def spy(data, *rest):
        picture = read(data, *rest)
        if data == crops.source[0]:  # other tests' threads may still be reading ahead
            sides.append(len(picture.pixels))
        return picture

    monkeypatch.setattr(pipeline, "read_picture", spy)
    assert psnr(photo(128, 128), next(crops.batches(0, 1))["image"][0]) > 30 and set(sides) == {144}


def test_a_folder_is_listed_with_no_call_for_each_file(tmp_path, monkeypatch):
    names = ["a b/x.png", "a-b.png", "a.png", "a/x.png", "a/x/y.JPG", "B.png", *(f"c/{i}.png" for i in range(50))]
    for name in (*names, "a.txt", ".hidden/z.png"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    calls = []
    with monkeypatch.context() as patch:
        for module, name in ((os, "stat"), (io, "open")):
            real = getattr(module, name)
            patch.setattr(module, name, lambda *a, real=real, **k: calls.append(a) or real(*a, **k))
        source = open_source(str(tmp_path))
    calls = [call for call in calls if str(tmp_path) in str(call)]  # the patches see the whole process, and its threads
    assert 0 < len(calls) < 5, calls
    assert [source.name(i) for i in range(len(source))] == sorted(names, key=lambda name: name.split("/"))


@pytest.mark.slow
def test_a_bucket_is_listed_once_in_a_folders_order_and_can_be_scored():
    pytest.importorskip("gcsfs")
    names = ["B.png", "a/x.png", "a-b.png", "a.png", *(f"c/{i:02}.png" for i in range(30))]
    script = (
        "from mlic_jax.data.sources import *; s = open_source('gs://bucket/set'); print(*map(s.name, range(len(s))))"
    )
    with bucket.serving() as server:
        for name in (*names, "a.txt", ".hidden/z.png"):
            server.put(f"set/{name}", saved(photo(20, 20)))
        assert run("-c", script, **server.variables).stdout.decode().split() == names and len(server.requests) < 8
        assert (
            b"1 images"
            in run("-m", "mlic_jax", "eval", "--dataset=gs://bucket/set/a", "-q", 1, **server.variables).stdout
        )
        refused = run(
            "-m", "mlic_jax", "eval", "--dataset=kodak", "--data-dir=gs://bucket", check=False, **server.variables
        )
        assert b"kodak is not in gs://bucket/kodak" in refused.stderr


@pytest.mark.tfds
def test_a_real_tfds_dataset_is_read_without_tensorflow(tmp_path, monkeypatch):
    import shutil
    import sys

    import tensorflow_datasets as tfds

    class LocalPhotos(tfds.core.GeneratorBasedBuilder):
        VERSION = tfds.core.Version("1.0.0")

        def _info(self):
            features = {"label": np.int64, "image": tfds.features.Image(), "mask": tfds.features.Image()}
            return tfds.core.DatasetInfo(builder=self, features=tfds.features.FeaturesDict(features))

        def _split_generators(self, _):
            return {"train": self._generate_examples(5), "test": self._generate_examples(2)}

        def _generate_examples(self, count):
            for i in range(count):
                (path := tmp_path / f"{i}.jpg").write_bytes(saved(photo(70 + i, 80), "JPEG"))
                yield i, {"label": i, "image": path, "mask": path}

    LocalPhotos(data_dir=tmp_path / "tfds", file_format="array_record").download_and_prepare()
    monkeypatch.setattr(tfds.features.Image, "decode_example_np", lambda *_: pytest.fail("a picture was decoded"))
    source = open_source("tfds:local_photos", data_dir=tmp_path / "tfds")
    assert {source[i] for i in range(len(source))} == {path.read_bytes() for path in tmp_path.glob("*.jpg")}
    assert len(open_source("tfds:local_photos:test", data_dir=tmp_path / "tfds")) == 2
    newer = {"VERSION": tfds.core.Version("2.0.0"), "_split_generators": lambda s, _: {"test": s._generate_examples(3)}}
    with monkeypatch.context() as patch:
        for key, value in newer.items():
            patch.setattr(LocalPhotos, key, value)
        LocalPhotos(data_dir=tmp_path / "tfds", file_format="array_record").download_and_prepare()
    for pin, count in {"1.0.0": 5, "1.*.*:test": 2, "2.0.0": 3, "2.*.*:test[:1]": 1}.items():
        assert len(open_source(f"tfds:local_photos:{pin}", data_dir=tmp_path / "tfds")) == count
    shutil.rmtree(tmp_path / "tfds/local_photos/2.0.0")
    assert next(Crops(source, 64, 0).batches(0, 6))["image"].shape == (6, 64, 64, 3)
    assert "tensorflow" not in sys.modules
    with pytest.raises(MlicError, match="cannot be read"):
        open_source("tfds:local_photos:absent", data_dir=tmp_path / "tfds")
    with pytest.raises(MlicError, match=r"every host.*tfds build local_photos"):
        open_source("tfds:local_photos", data_dir=tmp_path / "empty", may_prepare=False)

    with bucket.serving() as server:
        for path in (tmp_path / "tfds").rglob("*"):
            if path.is_file():
                server.put(path.relative_to(tmp_path).as_posix(), path.read_bytes())
        script = (
            "from mlic_jax.data.sources import *; s = open_source('tfds:local_photos', data_dir='gs://bucket/tfds')"
        )
        assert int(run("-c", f"{script}; print(len(s[4]))", **server.variables).stdout) == len(source[4])

    (info,) = (tmp_path / "tfds").rglob("dataset_info.json")
    info.write_text(info.read_text().replace("array_record", "tfrecord"))
    with pytest.raises(MlicError, match=r"TFRecord.*--file_format=array_record"):
        open_source("tfds:local_photos", data_dir=tmp_path / "tfds")
