"""An S3 server and a web server on loopback, both of which a test can make misbehave."""

import contextlib
import http.server
import logging
import re
import socket
import threading
import uuid

import boto3
import pytest
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from cvar_anchor_scale.storage import remote

_POLL_SECONDS = 0.02  # how long a server can take to notice that it is to stop
_KEYS_PER_PAGE = 3
# Its routes are slow to compile, so all tests share it. Each test has a bucket to itself.
_MOTO = DomainDispatcherApplication(create_backend_app)


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    """Shorten the pauses between retries."""
    monkeypatch.setattr(remote, "_FIRST_PAUSE_SECONDS", 0.001)


@pytest.fixture
def dead_url():
    """The URL of a loopback port that is reserved for the test, and refuses every connection."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        _, port = reserved.getsockname()
        yield f"http://127.0.0.1:{port}"


@contextlib.contextmanager
def _serve_in_thread(server):
    threading.Thread(target=server.serve_forever, args=(_POLL_SECONDS,), daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()


class S3Server:
    """A WSGI application around moto's S3, with short pages of listings and faults on request.

    Attributes:
        endpoint: Where it listens, as a URL.
        client: A boto3 client for it.
        bucket: The name of a bucket that starts empty.
        drops: Set this to have so many of the next ranged downloads cut off halfway.
        region: Set this to redirect requests that are signed for any other region.
        redirects: How many requests were redirected.
        pages: How many requests asked for a further page of a listing.
    """

    def __init__(self):
        self.endpoint = None
        self.client = None
        self.bucket = uuid.uuid4().hex
        self.drops = 0
        self.region = None
        self.redirects = 0
        self.pages = 0

    def __call__(self, environ, start_response):
        if "list-type" in environ["QUERY_STRING"]:
            self._shorten_listing(environ)

        signature = environ.get("HTTP_AUTHORIZATION", "")
        if self.region and f"/{self.region}/s3/" not in signature:
            self.redirects += 1
            start_response("301 Moved Permanently", [("x-amz-bucket-region", self.region)])
            return []

        body = b"".join(_MOTO(environ, start_response))
        if "HTTP_RANGE" in environ and self.drops:
            self.drops -= 1
            body = body[: len(body) // 2]
        return [body]

    def put(self, key, content):
        """Store bytes in the bucket."""
        self.client.put_object(Bucket=self.bucket, Key=key, Body=content)

    def get(self, key):
        """Return the bytes of one of the bucket's objects."""
        return self.client.get_object(Bucket=self.bucket, Key=key)["Body"].read()

    def _shorten_listing(self, environ):
        """Rewrite a request for a listing so that it asks for one short page."""
        query = environ["QUERY_STRING"]
        if "continuation-token" in query:
            self.pages += 1
        query = re.sub(r"&?max-keys=\d+", "", query) + f"&max-keys={_KEYS_PER_PAGE}"
        environ["QUERY_STRING"] = query
        environ["RAW_URI"] = environ["REQUEST_URI"] = f"{environ['PATH_INFO']}?{query}"


@pytest.fixture
def s3(monkeypatch):
    """A running `S3Server`, to which the package's s3:// addresses lead."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    application = S3Server()
    server = make_server("127.0.0.1", 0, application, threaded=True)
    endpoint = f"http://127.0.0.1:{server.port}"
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)

    with _serve_in_thread(server):
        application.endpoint = endpoint
        application.client = boto3.client(
            "s3",
            endpoint_url=endpoint,
            region_name="us-east-1",
            aws_access_key_id="dummy",
            aws_secret_access_key="dummy",
        )
        application.client.create_bucket(Bucket=application.bucket)
        yield application


class WebServer(http.server.ThreadingHTTPServer):
    """A web server for files in memory. A test sets all attributes but `url`, `sent` and `logins`.

    Attributes:
        url: Its address, without a final slash.
        files: The bytes for each path, such as "/rows.csv".
        ranges: Whether it honours a request for a range of bytes.
        versions: Whether it sends an ETag.
        size: What to give as a file's size in Content-Range, if not the true one.
        drops: How many of the next answers to cut off halfway.
        pauses: Values of Retry-After. Each refuses one request with status 429, the last first.
        sent: How many bytes of files it has sent.
        logins: The Proxy-Authorization header of each request.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _FileHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files = {}
        self.ranges = True
        self.versions = True
        self.size = None
        self.drops = 0
        self.pauses = []
        self.sent = 0
        self.logins = []


class _FileHandler(http.server.BaseHTTPRequestHandler):
    """Answers one request to a `WebServer`."""

    def do_GET(self):
        self.server.logins.append(self.headers.get("Proxy-Authorization"))
        path, _, _ = self.path.partition("?")
        if self.server.pauses:
            self._ask_for_pause(self.server.pauses.pop())
        elif path in self.server.files:
            self._send_file(self.server.files[path])
        else:
            self.send_error(404)

    do_HEAD = do_GET

    def _ask_for_pause(self, seconds):
        self.send_response(429)
        self.send_header("Retry-After", seconds)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def _send_file(self, content):
        server = self.server
        byte_range = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if server.ranges and byte_range:
            first, last = map(int, byte_range.groups())
            body = content[first : last + 1]
            size = server.size or len(content)
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/{size}")
        else:
            body = content
            self.send_response(200)
        if server.versions:
            self.send_header("ETag", f'"{hash(content)}"')
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()

        if server.drops and len(body) > 1:
            server.drops -= 1
            body = body[: len(body) // 2]
        server.sent += len(body)
        self.wfile.write(body)

    def log_message(self, *_):
        """Keep requests off stderr."""


@pytest.fixture
def web():
    """A running `WebServer`."""
    server = WebServer()
    with _serve_in_thread(server):
        yield server
