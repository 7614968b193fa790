"""Small servers that speak a vendor's protocol on loopback, so that its real driver can be run.

A protocol is a function `answer(options, headers, body)`. It takes a request's query string as a
dict, its headers and its text, and returns an HTTP status and the bytes to send back.
"""

import contextlib
import http.server
import threading
from urllib.parse import parse_qsl, urlsplit

_POLL_SECONDS = 0.02  # how long a server can take to notice that it is to stop


@contextlib.contextmanager
def serving(answer):
    """Serve a protocol from another thread, and yield the port."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            options = dict(parse_qsl(urlsplit(self.path).query))
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, reply = answer(options, self.headers, body.decode())
            self.send_response(status)
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply)

        do_GET = do_DELETE = do_POST

        def log_message(self, *_):
            """Keep requests off stderr."""

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(_POLL_SECONDS,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def clickhouse_over(session):
    """Return ClickHouse's HTTP protocol, answered by a session of chDB."""

    def answer(options, _headers, body):
        request = options.get("query", "") + body
        sql, _, output_format = request.partition("\n FORMAT ")
        try:
            result = session.query(sql, output_format.strip() or "TabSeparated")
            return 200, result.bytes() or b""
        except Exception as error:
            return 500, str(error).encode()

    return answer
