"""An S3 server and a web server on loopback, both able to drop connections."""

import http.server
import logging
import re
import threading
import uuid

import boto3
import pytest
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from cvar_anchor_scale.storage import remote


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(remote, "_FIRST_PAUSE_SECONDS", 0.001)


def serving(server):
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def s3(monkeypatch):
    """moto, with listings in pages of three. `drops` counts down the downloads that are cut off halfway."""
    moto = DomainDispatcherApplication(create_backend_app)

    def application(environ, start_response):
        if "list-type" in environ["QUERY_STRING"]:
            server.pages += "continuation-token" in environ["QUERY_STRING"]
            environ["QUERY_STRING"] = (
                re.sub(r"&?max-keys=\d+", "", environ["QUERY_STRING"]) + "&max-keys=3"
            )
            environ["RAW_URI"] = environ["REQUEST_URI"] = (
                f"{environ['PATH_INFO']}?{environ['QUERY_STRING']}"
            )
        if server.region and f"/{server.region}/s3/" not in environ.get("HTTP_AUTHORIZATION", ""):
            server.redirects += 1
            start_response("301 Moved Permanently", [("x-amz-bucket-region", server.region)])
            return []
        body = b"".join(moto(environ, start_response))
        if "HTTP_RANGE" in environ and server.drops:
            server.drops -= 1
            body = body[: len(body) // 2]
        return [body]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    server.drops = server.pages = server.redirects = 0
    server.region = None
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.port}")
    for own in serving(server):
        own.client, own.bucket = (
            boto3.client("s3", endpoint_url=f"http://127.0.0.1:{server.port}"),
            uuid.uuid4().hex,
        )
        own.client.create_bucket(Bucket=own.bucket)
        yield own


class _Files(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, data = self.server, self.server.files.get(self.path.partition("?")[0])
        server.logins.append(self.headers.get("Proxy-Authorization"))
        if server.pauses:
            self.send_response(429)
            self.send_header("Retry-After", server.pauses.pop())
            self.send_header("Content-Length", "0")
            self.end_headers()
            return
        if data is None:
            self.send_error(404)
            return
        wanted = server.ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        body = data[int(wanted[1]) : int(wanted[2]) + 1] if wanted else data
        self.send_response(206 if wanted else 200)
        if wanted:
            self.send_header(
                "Content-Range",
                f"bytes {wanted[1]}-{int(wanted[1]) + len(body) - 1}/{server.size or len(data)}",
            )
        if server.versions:
            self.send_header("ETag", f'"{hash(data)}"')
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if server.drops and len(body) > 1:
            server.drops -= 1
            body = body[: len(body) // 2]
        server.sent += len(body)
        self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def web():
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Files)
    server.files, server.ranges, server.versions, server.drops, server.sent = {}, True, True, 0, 0
    server.pauses, server.logins, server.size = [], [], None
    server.url = f"http://127.0.0.1:{server.server_port}"
    yield from serving(server)
