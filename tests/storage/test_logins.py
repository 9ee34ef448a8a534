import pytest

from tests.helpers import run

_SCRIPT = """
import os, pytest
from tests import bucket

def answer(method, url, headers, body):
    if url == "/token":
        if (trouble := troubles.pop(0) if troubles else None) == "no network":
            raise ConnectionResetError
        return (400, {"error": trouble}, {}) if trouble else (200, {"access_token": "a", "expires_in": 3600}, {})
    if "/b/bucket" in url and refusals and refusals.pop():
        return 401, {"error": {"code": 401, "message": "Invalid Credentials"}}, {}
    return usual(method, url, headers, body)

with bucket.serving() as server:
    os.environ.update(server.variables)
    import fsspec
    from google.oauth2.credentials import Credentials
    from mlic_jax.errors import BucketError
    from mlic_jax.storage import files, patience

    usual, server.answer, patience.SECONDS = server.answer, answer, 60
    server.put("a", b"whole")
    login = Credentials(None, "refresh", token_uri=f"{server.url}/token", client_id="id", client_secret="secret")
    fsspec.config.conf["gcs"]["token"] = login
    path = files.as_path("gs://bucket/a")

    troubles, refusals = ["no network"] * 3, [True]
    assert path.read_bytes() == b"whole" and troubles == refusals == []
    refusals = [True] * 9
    with pytest.raises(BucketError, match="login was refused"):
        files.write_bytes(path, b"")
    assert len(refusals) == 7
    login.token, troubles, refusals = None, ["invalid_grant"] * 9, []
    with pytest.raises(BucketError, match=r"login was refused .*invalid_grant.*gcloud auth"):
        files.write_bytes(path, b"")
    assert len(troubles) == 8
"""


@pytest.mark.slow
def test_a_token_is_waited_for_without_a_network_and_a_revoked_login_stops_at_once():
    pytest.importorskip("gcsfs")
    assert b"Traceback" not in run("-c", _SCRIPT).stderr
