"""The adapter for Trino's client, which pages through a result as any DB-API driver does."""

from __future__ import annotations

import json

from cvar_anchor_scale.errors import import_extra
from cvar_anchor_scale.warehouse.adapters import Adapter, Connection
from cvar_anchor_scale.warehouse.drivers.uris import Uri, drop_unset

_JSON_OPTIONS = ("session_properties", "http_headers", "client_tags", "roles")
_URI_OPTIONS = ("access_token", "cert", "key", "http_scheme", "verify", "source", *_JSON_OPTIONS)


class Trino(Adapter):
    """trino://USER:PASSWORD@HOST:PORT/CATALOG/SCHEMA, or a connection."""

    schemes = ("trino",)
    driver_word = "trino.dbapi"
    transient_errors = (
        r"^(Http50[234]Error|TrinoConnectionError)|QUERY_QUEUE_FULL|"
        r"SERVER_(STARTING_UP|SHUTTING_DOWN)|NO_NODES_AVAILABLE|REMOTE_(TASK|HOST)|"
        r"TOO_MANY_REQUESTS"
    )

    @classmethod
    def open(cls, uri: str) -> Connection:
        parts = Uri.parse(uri, _URI_OPTIONS)
        options = {
            key: json.loads(value) if key in _JSON_OPTIONS else value
            for key, value in parts.options.items()
        }

        auth = import_extra("trino.auth", "trino")
        if token := options.pop("access_token", None):
            options["auth"] = auth.JWTAuthentication(token)
        elif "cert" in options:
            certificate = options.pop("cert")
            options["auth"] = auth.CertificateAuthentication(certificate, options.pop("key", None))
        elif parts.password:
            options["auth"] = auth.BasicAuthentication(parts.user, parts.password)

        settings = drop_unset(
            port=parts.port,
            user=parts.user,
            http_scheme="https" if "auth" in options else None,
            **parts.name_path("catalog", "schema"),
        )
        driver = import_extra("trino.dbapi", "trino")
        return driver.connect(parts.host, timezone="UTC", **settings | options)

    def address(self) -> list[object]:
        names = ("host", "port", "user", "catalog", "schema")
        return [getattr(self.connection, name) for name in names]
