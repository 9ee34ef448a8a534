import contextlib
import dataclasses
import hashlib
import http.server
import io
import threading
import time
import zipfile
from types import SimpleNamespace

import pytest

from mlic_jax import MlicError
from mlic_jax.data import benchmark_sets, download
from mlic_jax.data.benchmark_sets import Archive, open_dataset, pixel_digest
from mlic_jax.storage.locks import Lock
from tests.helpers import SHARED, needs_shared, photo, saved

IMAGES = {f"kodim0{i}.png": photo(30, 30 + i) for i in (1, 2)}


@pytest.fixture
def server(monkeypatch):
    """On loopback. It first answers with `server.troubles`, then breaks off `server.cuts` replies half way."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            server.requests.append((self.path, start))
            trouble = server.troubles.pop(0) if server.troubles else None
            if trouble:
                return time.sleep(0.3) if trouble == "silence" else self.send_error(trouble)
            if self.path not in server.files:
                return self.send_error(404)
            body = server.files[self.path][start:]
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            server.cuts -= 1
            self.wfile.write(body if server.cuts < 0 else body[: len(body) // 2])

        def log_message(self, *_):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.files, server.requests, server.cuts = {f"/{name}": saved(x) for name, x in IMAGES.items()}, [], 0
    server.troubles = []
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name in ("set/a.png", "set/../../escape.png", "other/b.png", "__MACOSX/set/._a.png"):
            archive.writestr(name, saved(photo(20, 20)))
    server.files["/set.zip"] = buffer.getvalue()
    url = f"http://127.0.0.1:{server.server_port}/"
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(benchmark_sets, "KODAK_URLS", (url + "kodim{}.png", url + "mirror/{}.png"))
    monkeypatch.setattr(download, "_PAUSE", 0.001)
    monkeypatch.setattr(benchmark_sets, "KODAK", {name: pixel_digest(x) for name, x in IMAGES.items()})
    archive = Archive(url + "set.zip", 2, "set", hashlib.sha256(buffer.getvalue()).hexdigest(), 20)
    monkeypatch.setattr(benchmark_sets, "ARCHIVES", {"clic": archive})
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("name", ["kodak", "clic"])
def test_a_set_downloads_once_and_survives_interruption(server, tmp_path, monkeypatch, name):
    monkeypatch.setenv("MLIC_CACHE_DIR", str(tmp_path))
    server.cuts, server.troubles = 2, [None, None, *[503] * 4]
    with pytest.raises(MlicError, match="Run again"):
        open_dataset(name, None)
    label, source = open_dataset(name, None)
    assert (label, len(source)) == (name, 2) and server.requests[2][1] > server.requests[1][1] > 0
    assert [start for path, start in server.requests if path == server.requests[0][0]][-1] == server.requests[2][1]
    server.requests.clear()
    open_dataset(name, None)
    assert server.requests == []
    assert {path.parent for path in tmp_path.rglob("*.png")} == {tmp_path / "datasets" / name}


@pytest.mark.parametrize("name", ["kodak", "clic"])
def test_an_altered_or_incomplete_set_is_not_scored(server, tmp_path, name):
    open_dataset(name, tmp_path)
    server.files.clear()
    victim = min((tmp_path / name).glob("*.png"))
    victim.write_bytes(saved(photo(20, 20) ^ 1))
    with pytest.raises(MlicError, match="altered"):
        open_dataset(name, tmp_path)
    victim.unlink()
    with pytest.raises(MlicError, match=victim.name):
        open_dataset(name, tmp_path)


def test_a_copy_of_another_sets_folder_does_not_stand_in(server, tmp_path):
    open_dataset("clic", tmp_path)
    benchmark_sets.ARCHIVES["tecnick"] = dataclasses.replace(benchmark_sets.ARCHIVES["clic"], count=3)
    (tmp_path / "clic").rename(tmp_path / "tecnick")
    with pytest.raises(MlicError, match="does not list the 3 images of tecnick"):
        open_dataset("tecnick", tmp_path)


def test_a_download_outlasts_errors_and_time_outs_while_it_makes_progress(server, tmp_path, monkeypatch):
    monkeypatch.setattr(download, "_TIMEOUT", 0.2)
    monkeypatch.setattr(download, "time", SimpleNamespace(sleep=(pauses := []).append))
    server.cuts, server.troubles = 7, [500, "silence", 502, None, 503, 429, 504]
    assert len(open_dataset("clic", tmp_path)[1]) == 2
    assert len(server.requests) >= 14 and 0 < pauses[0] < pauses[1] < pauses[2]


@pytest.mark.parametrize("first", [None, b"<html>a login page</html>"])
def test_kodak_comes_from_its_second_address_if_the_first_fails(server, tmp_path, first):
    server.files = {f"/mirror/{name[5:]}": saved(x) for name, x in IMAGES.items()} | (
        {"/kodim01.png": first} if first else {}
    )
    assert len(open_dataset("kodak", tmp_path)[1]) == 2
    assert [path for path, _ in server.requests] == ["/kodim01.png", "/mirror/01.png", "/mirror/02.png"]


def test_a_wrong_download_is_not_kept(server, tmp_path):
    server.files["/kodim01.png"] = b"<html>a login page</html>"
    benchmark_sets.ARCHIVES["clic"] = dataclasses.replace(benchmark_sets.ARCHIVES["clic"], sha256="0")
    for name in ("kodak", "clic"):
        with pytest.raises(MlicError, match="is not the"):
            open_dataset(name, tmp_path)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_offline_it_says_where_the_file_goes_and_then_uses_it(server, tmp_path):
    archive = server.files.pop("/set.zip")
    with pytest.raises(MlicError, match="put this file at") as error:
        open_dataset("clic", tmp_path)
    assert str(error.value).endswith(str(tmp_path / "set.zip"))
    (tmp_path / "set.zip").write_bytes(archive)
    assert open_dataset("clic", tmp_path)[0] == "clic"
    (tmp_path / "clic/.digests.json").unlink()  # as if unpacked by hand
    assert open_dataset("clic", tmp_path)[0] == "clic (unverified)"


@needs_shared
def test_the_real_kodak_images_verify():
    assert len(open_dataset("kodak", SHARED)[1]) == 24


@pytest.mark.parametrize("name", ["kodak", "clic"])
def test_one_process_at_a_time_fetches_a_set(server, tmp_path, name):
    with contextlib.closing(Lock(tmp_path / f".{name}.lock", "")), pytest.raises(MlicError, match="another process"):
        open_dataset(name, tmp_path)
    assert not server.requests and len(open_dataset(name, tmp_path)[1]) == 2
