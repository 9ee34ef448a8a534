import hashlib

from tests.helpers import needs_x86, photo, run

_SCRIPT = """
import hashlib
from mlic_jax import load
from tests.helpers import FLUSH_TO_ZERO, ROUND_TO_ZERO, float_register, photo
image = photo(256, 256)
with float_register(FLUSH_TO_ZERO | ROUND_TO_ZERO):
    codec = load()
    files = list(codec.compress_many([image] * 3, 3.3))
    print(*{hashlib.sha256(data + codec.decompress(data).tobytes()).hexdigest() for data in files})
"""


@needs_x86
def test_another_floating_point_mode_changes_no_byte_and_no_pixel(codec):
    data = codec.compress(photo(256, 256), 3.3)
    wanted = hashlib.sha256(data + codec.decompress(data).tobytes()).hexdigest()
    assert run("-c", _SCRIPT, MLIC_THREADS="3").stdout.decode().split() == [wanted]
