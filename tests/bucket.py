"""As much of Google Cloud Storage's JSON API as gcsfs, TensorStore and ArrayRecord use, in memory and on loopback."""

import contextlib
import email
import http.server
import itertools
import json
import threading
import urllib.parse


class Bucket(http.server.ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.objects, self.uploads = {}, {}  # name: (generation, bytes); upload id: (name, bytes so far)
        self.written, self.requests = [], []
        self.fails = lambda url: False  # which requests get a 503
        self.numbers, self.lock = itertools.count(1), threading.Lock()
        self.variables = {
            "STORAGE_EMULATOR_HOST": self.url,
            "CLOUD_STORAGE_EMULATOR_ENDPOINT": self.url,
            "TENSORSTORE_GCS_HTTP_URL": self.url,
            "FSSPEC_GCS_TOKEN": "anon",
            "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",
            "GCE_METADATA_HOST": f"127.0.0.1:{self.server_port}",
        }

    def describe(self, name):
        generation, data = self.objects[name]
        times = dict.fromkeys(("timeCreated", "updated"), "2026-01-01T00:00:00.000Z")
        facts = {"bucket": "bucket", "name": name, "size": str(len(data)), "generation": str(generation)}
        return {"kind": "storage#object"} | facts | times

    def put(self, name, data):
        self.written.append(name)
        self.objects[name] = next(self.numbers), data
        return 200, self.describe(name), {}

    def listing(self, prefix, delimiter):
        rests = {name: name[len(prefix) :] for name in sorted(self.objects) if name.startswith(prefix)}
        nested = {name for name, rest in rests.items() if delimiter and delimiter in rest}
        folders = sorted({prefix + rests[name].split(delimiter)[0] + delimiter for name in nested})
        items = [self.describe(name) for name in rests if name not in nested]
        return {"kind": "storage#objects"} | {k: v for k, v in (("items", items), ("prefixes", folders)) if v}

    def upload(self, query, headers, body):
        if "upload_id" in query:
            name, before = self.uploads[query["upload_id"]]
            self.uploads[query["upload_id"]] = name, (data := before + body)
            total = headers.get("Content-Range", "/0").rpartition("/")[2]
            unfinished = total == "*" or len(data) < int(total)
            return (308, b"", {"Range": f"bytes=0-{len(data) - 1}"}) if unfinished else self.put(name, data)
        if query["uploadType"] == "resumable":
            self.uploads[key := str(next(self.numbers))] = json.loads(body)["name"], b""
            return 200, b"", {"Location": f"{self.url}/upload/storage/v1/b/bucket/o?upload_id={key}"}
        if query["uploadType"] == "multipart":
            message = email.message_from_bytes(f"Content-Type: {headers['Content-Type']}\n\n".encode() + body)
            facts, data = (part.get_payload(decode=True) for part in message.get_payload())
            name = json.loads(facts)["name"]
            taken = query.get("ifGenerationMatch") == "0" and name in self.objects
            return (412, {"error": {"code": 412, "message": "It exists"}}, {}) if taken else self.put(name, data)
        return self.put(query["name"], body)

    def answer(self, method, url, headers, body):
        self.requests.append(url)
        if self.fails(url):
            return 503, {"error": {"code": 503, "message": "Service Unavailable"}}, {}
        path, _, query = url.partition("?")
        query, (root, _, name) = dict(urllib.parse.parse_qsl(query)), path.partition("/o/")
        name = urllib.parse.unquote(name) or query.get("name")
        generation, data = self.objects.get(name, (0, None))
        if int(query.get("ifGenerationMatch", generation)) != generation:
            return 412, {}, {}
        if path.startswith("/upload/"):
            return self.upload(query, headers, body)
        if not name and "/b/bucket" in root:
            is_list = path.rstrip("/").endswith("/o")
            return (
                200,
                self.listing(query.get("prefix", ""), query.get("delimiter")) if is_list else {"name": "bucket"},
                {},
            )
        if data is None:
            return 404, {"error": {"code": 404, "message": "No such object"}}, {}
        if method == "DELETE":
            del self.objects[name]
            return 204, b"", {}
        if query.get("alt") != "media":
            return 200, self.describe(name), {}
        extra = {"x-goog-generation": generation, "x-goog-stored-content-length": len(data)}
        if int(query.get("ifGenerationNotMatch", 0)) == generation:
            return 304, b"", extra
        if "Range" not in headers:
            return 200, data, extra
        first, last = headers["Range"].removeprefix("bytes=").split("-")
        first, last = (first, last) if first else (max(len(data) - int(last), 0), "")  # the last so many bytes
        part = data[int(first) : int(last or len(data)) + 1]
        return 206, part, extra | {"Content-Range": f"bytes {first}-{int(first) + len(part) - 1}/{len(data)}"}


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def respond(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with self.server.lock:
            status, content, headers = self.server.answer(self.command, self.path, self.headers, body)
        if isinstance(content, dict):
            content, headers = json.dumps(content).encode(), headers | {"Content-Type": "application/json"}
        self.send_response(status)
        for key, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(key, str(value))
        self.end_headers()
        self.wfile.write(content)

    def handle(self):
        with contextlib.suppress(ConnectionError):  # TensorStore hangs up on reads that it no longer needs
            super().handle()

    do_GET = do_POST = do_PUT = do_DELETE = respond

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving():
    with Bucket() as bucket:
        threading.Thread(target=bucket.serve_forever, daemon=True).start()
        yield bucket
        bucket.shutdown()
