import hashlib
import importlib.util

import numpy as np
import pytest
from scipy import stats

from mlic_jax import MlicError
from mlic_jax.bitstream import tables
from mlic_jax.bitstream.range_coder import BuiltInCoder
from mlic_jax.bitstream.tables import Tables
from mlic_jax.bitstream.tfc import TfcCoder
from mlic_jax.engine import fixed_point

KNOWN = Tables.of([(0, [0, 20000, 50000, 65000, 65536]), (0, [0, 100, 65400, 65500, 65536])])
BYTES = Tables.of([(0, np.arange(0, 65537, 256)), (0, [0, 21845, 43691, 65535, 65536])])


def streams():
    """Seeded cases: ordinary symbols, escapes of every length, long carries, long streams and none at all."""
    for seed in range(60):
        random = np.random.default_rng(seed)
        cuts = [np.unique(random.integers(1, 65536, random.integers(1, 40))) for _ in range(5)]
        table = Tables.of([(random.integers(-9, 3), [0, *cut, 65536]) for cut in cuts] + [(0, [0, 65535, 65536])])
        count = [0, 1, 2, 7, 300, 70_000][seed % 6] if seed < 12 else random.integers(400)
        values = random.integers(-10, 30, count)
        far = random.integers(-(2**29), 2**29, count) >> random.integers(0, 30, count)
        yield table, random.integers(0, 6, count), np.where(random.random(count) < 0.1, far, values)
    # What ½ decodes to keeps the interval astride ½, so that no word can be written until the very end.
    for length in (50, 5000):
        indexes = np.ones(length, np.int64)
        astride = BuiltInCoder(BYTES).reader(b"\x80")(indexes)
        for ending in ([], [0], [2]):
            yield BYTES, np.append(indexes, np.ones(len(ending), int)), np.append(astride, np.array(ending, int))
    yield BYTES, np.zeros(40, int), np.zeros(40, int)


def test_the_known_answer_from_tensorflow_compression():
    indexes, values = np.array([0, 1, 0, 1]), np.array([1, 1, -7, 900])
    assert BuiltInCoder(KNOWN).encode(indexes, values).hex(" ") == "c2 5a 62 3a 3c 83"
    assert BuiltInCoder(KNOWN).reader(bytes.fromhex("c25a623a3c83"))(indexes).tolist() == values.tolist()


def test_streams_round_trip_in_parts_at_their_entropy():
    for table, indexes, values in streams():
        coder = BuiltInCoder(table)
        stream = coder.encode(indexes, values)
        read = coder.reader(stream)
        assert np.concatenate([read(part) for part in np.array_split(indexes, 3)]).tolist() == values.tolist()
        assert len(stream) <= table.bits(indexes, values).sum() / 8 * 1.01 + 3


def test_the_streams_are_those_that_the_first_releases_wrote():
    written = b"".join(BuiltInCoder(table).encode(indexes, values) for table, indexes, values in streams())
    assert hashlib.sha256(written).hexdigest()[:16] == "970d9760c38220c8"


def test_any_bytes_decode_to_bounded_values():
    for stream in (b"", b"\xff" * 9, b"\xff\xff", np.random.default_rng(0).bytes(99)):
        assert abs(BuiltInCoder(KNOWN).reader(stream)(np.ones(5000, int))).max() < 2**30 + 4


def test_unknown_tables_and_unsound_ones_never_reach_the_loops():
    for index in (-1, 2):
        with pytest.raises(IndexError):
            BuiltInCoder(KNOWN).encode(np.array([index]), np.array([0]))
        with pytest.raises(IndexError):
            BuiltInCoder(KNOWN).reader(b"")(np.array([index]))
    for cdf in ([0, 9, 9, 65536], [0, 9, 65535], [1, 9, 65536]):
        with pytest.raises(ValueError, match="rise"):
            BuiltInCoder(Tables.of([(0, cdf)]))


@pytest.mark.tfc
def test_both_coders_write_the_same_bytes_and_read_each_other():
    for table, indexes, values in streams():
        lax, tfc = BuiltInCoder(table), TfcCoder(table)
        assert (stream := lax.encode(indexes, values)) == tfc.encode(indexes, values)
        for read in (tfc.reader(stream), lax.reader(stream)):
            assert np.concatenate([read(part) for part in np.array_split(indexes, 3)]).tolist() == values.tolist()


def test_without_the_extra_the_tfc_coder_says_what_to_install(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(MlicError, match=r'pip install "\.\[tfc\]"'):
        TfcCoder(KNOWN)


@pytest.mark.parametrize("distribution, digest", [("normal", "bf3622b1590a9c02"), ("logistic", "65afb729563dde04")])
def test_the_tables_never_change(distribution, digest, small_codec):
    prior = {
        name: np.arange(value.size).reshape(value.shape) % 7 / 4 - 1
        for name, value in small_codec.params["prior"].items()
    }
    parts = (*tables.model_tables(distribution, prior), tables.THRESHOLDS)
    assert hashlib.sha256(b"".join(part.astype("<i4").tobytes() for part in parts)).hexdigest()[:16] == digest


@pytest.mark.parametrize("distribution, law", [("normal", stats.norm()), ("logistic", stats.logistic(scale=0.4))])
def test_tables_cost_what_their_distribution_does(distribution, law, small_codec):
    table = tables.model_tables(distribution, small_codec.params["prior"])
    assert all((np.diff(cdf) > 0).all() and cdf[-1] == 65536 for cdf in np.split(table.cdf, table.starts[1:]))
    values = np.arange(-3000, 3001)
    for scale in np.geomspace(0.11, 250, 37):
        mass = np.maximum(law.sf((abs(values) - 0.5) / scale) - law.sf((abs(values) + 0.5) / scale), 1e-300)
        indexes = tables.scale_indexes(fixed_point.to_fixed(np.full(len(values), scale)))
        assert mass @ table.bits(indexes, values) <= -mass @ np.log2(mass) * 1.003 + 1e-4
    assert tables.scale_indexes(np.array([-fixed_point.LIMIT, 0, fixed_point.LIMIT])).tolist() == [
        0,
        0,
        tables.SCALE_COUNT - 1,
    ]
