import hashlib
import http.server
import threading

import pytest

from mlic_jax import MlicError
from mlic_jax.weights import store
from tests.helpers import run

_SCRIPT = """
import pytest
from mlic_jax.weights import store, tensors

for revision, name in {"": "embedded-1", "@v2": "embedded-2"}.items():
    address = f"hf://me/codec{revision}/q/m.safetensors"
    assert tensors.model_id(store.read_model(address)).hex() == store.EMBEDDED_MODELS[name].id
assert store.find(address, store.EMBEDDED_MODELS["embedded-1"].id) and not store.find(address, bytes(6))
with pytest.raises(ValueError, match="hf://me/codec/absent: could not be fetched"):
    store.read_model("hf://me/codec/absent")
"""
_FILES = {"/me/codec/resolve/main/q/m.safetensors": "embedded-1", "/me/codec/resolve/v2/q/m.safetensors": "embedded-2"}


class Hub(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        data = store.EMBEDDED_MODELS[_FILES[self.path]].path.read_bytes() if self.path in _FILES else b""
        self.send_response(200 if data else 404)
        self.send_header("X-Repo-Commit", ("2" if "/v2/" in self.path else "1") * 40)
        self.send_header("ETag", hashlib.sha256(data).hexdigest())
        self.send_header("Content-Length", str(len(data)))
        if not data:
            self.send_header("X-Error-Code", "EntryNotFound")
        self.end_headers()
        return data

    def do_GET(self):
        self.server.fetched.append(self.path)
        self.wfile.write(self.do_HEAD())

    def log_message(self, *_):
        pass


@pytest.mark.slow
def test_weights_come_from_hugging_face_once_and_then_from_its_cache(tmp_path):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.fetched = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        variables = {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HF_HOME": str(tmp_path)}
        variables |= {"HF_HUB_CACHE": str(tmp_path / "hub"), "HF_HUB_DISABLE_TELEMETRY": "1"}
        run("-c", _SCRIPT, **variables, HF_HUB_OFFLINE="0")
        server.shutdown()
    assert [path for path in server.fetched if "/resolve/" in path] == list(_FILES)
    run("-c", _SCRIPT, **variables, HF_HUB_OFFLINE="1")


@pytest.mark.parametrize("address", ["hf://me", "hf://me/codec", "hf://me/codec@v2", "hf://me/codec/../m"])
def test_an_address_without_a_file_is_refused(address):
    with pytest.raises(MlicError, match="write hf://OWNER/REPO/FILE"):
        store.read_model(address)


def test_a_model_that_is_not_there_is_refused(tmp_path):
    for source in (tmp_path, tmp_path / "absent", "embedded-9", "compressai:none:1"):
        with pytest.raises(MlicError, match=r"no such model|has no model\.safetensors"):
            store.read_model(source)
