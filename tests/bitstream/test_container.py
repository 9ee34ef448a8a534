import struct
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlic_jax import BadFileError
from mlic_jax.bitstream import container
from mlic_jax.bitstream.container import File, Tile
from mlic_jax.engine import boxes, pieces
from mlic_jax.images import tags
from mlic_jax.images.depth import Depth
from tests.helpers import photo, saved

PLAIN = File(b"abcdef", 100, 60, 4.0, tiles=(Tile(513, b"stream"),))
DEEP = {"depth": Depth(12, 7, 4000).to_bytes(), "neutral": container.NEUTRAL}
seeded = settings(max_examples=100, derandomize=True, database=None, deadline=None)


def resealed(data, offset, replacement):
    body = data[:offset] + replacement + data[offset + len(replacement) : -4]
    return body + zlib.crc32(body).to_bytes(4, "little")


@st.composite
def files(draw):
    sides, chunk = st.integers(1, 7000), st.just(b"") | st.binary(min_size=2)
    quality = st.none() | st.integers(0, 100_000).map(lambda steps: steps / 10_000)
    file = File(*map(draw, (st.binary(min_size=6, max_size=6), sides, sides, quality, st.booleans(), chunk, chunk)))
    sizes = {name: st.binary(min_size=tag.size or 1, max_size=tag.size or None) for name, tag in tags.ALL.items()}
    file = file._replace(tags=draw(st.just({}) | st.fixed_dictionaries({}, optional=sizes)))
    return file._replace(tiles=tuple(Tile(draw(st.integers(0, 65535)), draw(st.binary())) for _ in file.boxes))


@seeded
@given(files())
def test_any_file_round_trips(file):
    assert container.unpack(container.pack(file)) == file


def test_a_plain_file_has_24_bytes_beside_its_stream():
    data = container.pack(PLAIN)
    assert data[:-4] == b"MLIC\1\0abcdef\0\x64\0\x3c\x9c\x40\2\1stream" and len(data) == 24 + len(b"stream")


def with_chunks(chunks):
    """Version 2 at quality 4, written by hand."""
    return container.seal(b"MLIC\2\0abcdef\0\x64\0\x3c\0\x9c\x41" + chunks + b"\0\2\1stream")


def test_only_what_version_1_cannot_hold_is_written_in_version_2():
    assert container.pack(PLAIN._replace(tags={"cICP": b"abcd"})) == with_chunks(b"c\0\0\0\4abcd")
    versions = [container.pack(PLAIN._replace(quality=q))[4] for q in (0, 0.9999, 1, None, 6, 6.0001, 10)]
    assert versions == [2, 2, 1, 1, 1, 2, 2]


def test_depth_and_grey_in_rgb_are_required_chunks():
    data = with_chunks(b"D\0\0\0\5\x0c\0\7\x0f\xa0G\0\0\0\1\1")
    assert container.pack(PLAIN._replace(chunks=DEEP)) == data
    assert (container.unpack(data).depth, container.unpack(data).neutral) == ((12, 7, 4000), True)
    assert len({chunk.letter for chunk in container.CHUNKS.values()}) == len(container.CHUNKS)


def test_deep_alpha_is_lossless_and_within_its_depth():
    alpha = np.random.default_rng(0).integers(0, 9, (60, 100), np.uint16).cumsum(0, np.uint16) * 7
    assert (container.unpack_alpha(PLAIN._replace(alpha=container.pack_alpha(alpha), chunks=DEEP)) == alpha).all()
    for wrong in (alpha + 4096, alpha.astype(np.uint8)):
        with pytest.raises(BadFileError, match="alpha"):
            container.unpack_alpha(PLAIN._replace(alpha=container.pack_alpha(wrong), chunks=DEEP))


def test_an_unknown_optional_chunk_is_skipped():
    assert container.unpack(with_chunks(b"z\0\0\0\3new")) == PLAIN


@pytest.mark.parametrize(
    "chunks, complaint",
    [
        (b"Z\0\0\0\3new", "needs a chunk 'Z'.*upgrade"),
        (b"c\0\0\0\3abc", "colour space has the wrong size"),
        (b"c\0\0\0\4abcd" * 2, "out of order"),
        (b"z\xff\xff\xff\xff", "do not match"),
        (b"D\0\0\0\4\x0c\0\0\0", "bit depth has the wrong size"),
        (b"D\0\0\0\5\x08\0\0\0\1", "impossible"),
        (b"D\0\0\0\5\x11\0\0\0\1", "impossible"),
        (b"D\0\0\0\5\x0c\0\2\0\1", "impossible"),
        (b"D\0\0\0\5\x0c\0\0\x10\0", "impossible"),
        (b"G\0\0\0\1\2", "grey in RGB"),
        (b"e\0\0\0\2no", "EXIF does not unpack"),
    ],
)
def test_a_false_chunk_is_refused_even_with_a_right_checksum(chunks, complaint):
    with pytest.raises(BadFileError, match=complaint):
        container.unpack(with_chunks(chunks))


@pytest.mark.parametrize("found", [{}, {"tags": {"gAMA": b"1234", "exif": b"exif"}}, {"chunks": DEEP}])
def test_every_truncation_extension_and_flipped_bit_is_refused(found):
    data = container.pack(PLAIN._replace(alpha=b"alpha", profile=b"profile", **found))
    flips = [(int.from_bytes(data) ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data))]
    for damaged in [data[:n] for n in range(len(data))] + flips + [data + b"\0", data + bytes(4), data + data]:
        with pytest.raises(BadFileError):
            container.unpack(damaged)


@pytest.mark.parametrize(
    "offset, replacement, complaint",
    [
        (4, b"\3", "newer mlic-jax"),
        (5, b"\x08", "upgrade"),
        (12, struct.pack(">HH", 20000, 20000), "250 megapixels"),
        (12, struct.pack(">HH", 15000, 15000), "parts do not match"),
        (12, bytes(2), "empty"),
        (16, b"\xff\xff", "quality"),
    ],
)
def test_a_false_header_is_refused_even_with_a_right_checksum(offset, replacement, complaint):
    with pytest.raises(BadFileError, match=complaint):
        container.unpack(resealed(container.pack(PLAIN), offset, replacement))


def test_a_renamed_png_is_called_that():
    with pytest.raises(BadFileError, match="PNG"):
        container.unpack(saved(photo()))


@seeded
@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 3), st.integers(0, 99))
def test_alpha_is_lossless(height, width, sums, seed):
    alpha = np.random.default_rng(seed).integers(0, 256 if sums == 3 else 2, (height, width), np.uint8)
    for axis in range(sums % 3):
        alpha = alpha.cumsum(axis, np.uint8)
    file = PLAIN._replace(width=width, height=height, alpha=container.pack_alpha(alpha))
    assert (container.unpack_alpha(file) == alpha).all()


def test_chunks_cannot_unpack_to_more_than_they_should():
    with pytest.raises(BadFileError, match="wrong size"):
        container.unpack_alpha(PLAIN._replace(alpha=b"\0" + zlib.compress(bytes(10**7))))
    for change in ({"profile": bytes(17 << 20)}, *({"tags": {name: bytes(17 << 20)}} for name in ("exif", "xmp"))):
        with pytest.raises(BadFileError, match="wrong size"):
            container.unpack(container.pack(PLAIN._replace(**change)))


@seeded
@given(st.integers(1, 4096), st.integers(1, 900))
def test_tiles_cover_the_latent_once_and_fit_a_canvas(height, width):
    covered = np.zeros((height, width), int)
    for box in boxes.tiles(height, width):
        covered[box] += 1
        assert box[0].start % 4 == box[1].start % 4 == 0
        assert max(pieces.canvas_for(boxes.extent_of(box))) <= boxes.TILE
    assert (covered == 1).all()
