"""Small servers that speak a vendor's protocol on this machine, so that its real driver can be run."""

import contextlib
import http.server
import json
import threading
from urllib.parse import parse_qsl, urlsplit


@contextlib.contextmanager
def serving(answer):
    """`answer(options, headers, body)` gives a status and the bytes to send back. Yields the port."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, data = answer(
                dict(parse_qsl(urlsplit(self.path).query)), self.headers, body.decode()
            )
            self.send_response(status)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)

        do_GET = do_DELETE = do_POST

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server.server_port
        server.shutdown()


def clickhouse_over(session):
    """ClickHouse's HTTP interface, answered by chDB."""

    def answer(options, _headers, body):
        sql, _, form = (options.get("query", "") + body).partition("\n FORMAT ")
        try:
            return 200, session.query(sql, form.strip() or "TabSeparated").bytes() or b""
        except Exception as error:
            return 500, str(error).encode()

    return answer


def trino_over(connection, seen):
    """Trino's client protocol, answered by DuckDB through SQLGlot. It tests the driver, and not Trino's SQL."""
    import sqlglot

    def answer(_options, headers, body):
        seen.append(headers)
        reply = {"id": "1", "infoUri": "", "stats": {"state": "FINISHED"}}
        if "busy" in body:
            return 200, json.dumps(
                reply
                | {
                    "error": {
                        "errorName": "QUERY_QUEUE_FULL",
                        "errorType": "INSUFFICIENT_RESOURCES",
                    }
                }
            ).encode()
        relation = connection.sql(sqlglot.transpile(body, "trino", "duckdb")[0])
        kinds = [
            str(own).lower().partition("(")[0].replace("hugeint", "bigint")
            for own in relation.types
        ]
        columns = [
            {
                "name": name,
                "type": kind,
                "typeSignature": {"rawType": kind, "arguments": [{"kind": "LONG", "value": 9}] * 2},
            }
            for name, kind in zip(relation.columns, kinds, strict=True)
        ]
        return 200, json.dumps(reply | {"columns": columns, "data": relation.fetchall()}).encode()

    return answer
