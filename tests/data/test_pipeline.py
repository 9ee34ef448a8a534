import numpy as np
import pytest
from PIL import Image

from mlic_jax import MlicError
from mlic_jax.data.pipeline import Crops
from mlic_jax.data.sources import open_source
from tests.helpers import photo, saved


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


@pytest.mark.tfds
def test_a_real_tfds_dataset_is_read_without_tensorflow(tmp_path):
    import sys

    import tensorflow_datasets as tfds

    class LocalPhotos(tfds.core.GeneratorBasedBuilder):
        VERSION = tfds.core.Version("1.0.0")

        def _info(self):
            features = {"label": np.int64, "image": tfds.features.Image()}
            return tfds.core.DatasetInfo(builder=self, features=tfds.features.FeaturesDict(features))

        def _split_generators(self, _):
            return {"train": self._generate_examples(5), "test": self._generate_examples(2)}

        def _generate_examples(self, count):
            for i in range(count):
                (path := tmp_path / f"{i}.jpg").write_bytes(saved(photo(70 + i, 80), "JPEG"))
                yield i, {"label": i, "image": path}

    LocalPhotos(data_dir=tmp_path / "tfds", file_format="array_record").download_and_prepare()
    source = open_source("tfds:local_photos", data_dir=tmp_path / "tfds")
    assert {source[i] for i in range(len(source))} == {path.read_bytes() for path in tmp_path.glob("*.jpg")}
    assert len(open_source("tfds:local_photos:test", data_dir=tmp_path / "tfds")) == 2
    assert next(Crops(source, 64, 0).batches(0, 6))["image"].shape == (6, 64, 64, 3)
    assert "tensorflow" not in sys.modules
    with pytest.raises(MlicError, match="cannot be read"):
        open_source("tfds:local_photos:absent", data_dir=tmp_path / "tfds")
