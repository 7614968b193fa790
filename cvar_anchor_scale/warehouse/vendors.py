"""The cloud warehouses, through their own drivers. URIs are spelt as each one's SQLAlchemy dialect spells them."""

from __future__ import annotations

import base64
import json
import os
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from cvar_anchor_scale.errors import DataError, SpecError, check_choice, import_extra
from cvar_anchor_scale.resources import format_size
from cvar_anchor_scale.storage.secrets import redact
from cvar_anchor_scale.warehouse.adapters import Adapter, Answer


@dataclass(frozen=True)
class _Uri:
    user: str | None
    password: str | None
    host: str
    port: int | None
    path: list[str]
    options: dict[str, Any]

    @classmethod
    def of(cls, uri: str, valid: Iterable[str] | None = None) -> _Uri:
        try:
            parts = urlsplit(uri)
            port = parts.port
        except ValueError:  # whose message would quote a piece of the password
            raise SpecError(
                f"{redact(uri)} is not a valid URI. In a password, write / as %2F and # as %23."
            ) from None
        options: dict[str, Any] = {
            key: {"true": True, "false": False}.get(own.lower(), own)
            for key, own in parse_qsl(parts.query)
        }
        for key in options if valid is not None else ():
            check_choice("URI option", key, valid or ())
        user, password = (own and unquote(own) for own in (parts.username, parts.password))
        return cls(
            user,
            password,
            parts.hostname or "",
            port,
            [unquote(own) for own in parts.path.split("/") if own],
            options,
        )

    def named(self, *names: str) -> dict[str, str]:
        """The path's parts under these names."""
        return dict(zip(names, self.path, strict=False))


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value not in (None, "")}


class BigQuery(Adapter):
    """bigquery://PROJECT/DATASET, or a `bigquery.Client`."""

    schemes, driver = ("bigquery",), "google.cloud.bigquery.client"
    credentials = "GOOGLE_APPLICATION_CREDENTIALS, or run `gcloud auth application-default login`"
    passing = (
        r"^(ServiceUnavailable|InternalServerError|BadGateway|GatewayTimeout|TooManyRequests|RetryError)|"
        r"rateLimitExceeded|backendError"
    )
    _job: Any = None
    _allowance: int | None = None

    @classmethod
    def open(cls, uri: str) -> Any:
        bigquery = import_extra("google.cloud.bigquery", "bigquery")
        own = _Uri.of(
            uri, ("location", "credentials_path", "credentials_base64", "maximum_bytes_billed")
        )
        settings = _given(project=own.host, location=own.options.get("location"))
        options = own.options
        if "credentials_path" in options:
            client = bigquery.Client.from_service_account_json(
                options["credentials_path"], **settings
            )
        elif "credentials_base64" in options:
            client = bigquery.Client.from_service_account_info(
                json.loads(base64.b64decode(options["credentials_base64"])), **settings
            )
        elif os.environ.get("BIGQUERY_EMULATOR_HOST"):
            client = bigquery.Client(
                credentials=import_extra(
                    "google.auth.credentials", "bigquery"
                ).AnonymousCredentials(),
                **settings,
            )
        else:
            client = bigquery.Client(**settings)
        dataset = f"{client.project}.{own.path[0]}" if own.path else None
        client.default_query_job_config = bigquery.QueryJobConfig(
            **_given(
                default_dataset=dataset, maximum_bytes_billed=options.get("maximum_bytes_billed")
            )
        )
        return client

    def _started(self, sql: str, **settings: Any) -> Any:
        config = import_extra("google.cloud.bigquery", "bigquery").QueryJobConfig(
            **_given(**settings)
        )
        return self.connection.query(sql, job_config=config)

    def fetch(self, sql: str) -> Answer:
        if self._allowance is not None and (needed := self.bytes_billed(sql)) > self._allowance:
            raise DataError(
                f"The query would be billed for {format_size(needed)}, and max_bytes_billed leaves "
                f"{format_size(self._allowance)}. It was not run. Raise the limit, or read fewer partitions or columns."
            )
        self._job = self._started(sql, maximum_bytes_billed=self._allowance or None)
        result = self._job.result()
        if self._allowance is not None:
            self._allowance = max(self._allowance - (self._job.total_bytes_billed or 0), 0)
        described = [
            (own.name, "array" if own.mode == "REPEATED" else own.field_type)
            for own in result.schema
        ]
        return Answer.of_rows(list(result), described, self.dialect)

    def _cancel(self) -> None:
        self._job.cancel()

    def address(self) -> list[Any]:
        dataset = getattr(self.connection.default_query_job_config, "default_dataset", None)
        return [os.environ.get("BIGQUERY_EMULATOR_HOST"), self.connection.project, str(dataset)]

    def bytes_billed(self, sql: str) -> int:
        return int(
            self._started(sql, dry_run=True, use_query_cache=False).total_bytes_processed or 0
        )

    def limit_billing(self, most: int) -> None:
        self._allowance = most


class Snowflake(Adapter):
    """snowflake://USER:PASSWORD@ACCOUNT/DATABASE/SCHEMA?warehouse=W. Other options go to the connector."""

    schemes, driver = ("snowflake",), "snowflake.connector"
    credentials = "the account, the user, and the password, key or connection_name"
    passing = r"^(ServiceUnavailable|GatewayTimeout|RequestTimeout|BadGateway|InternalServer)Error|^OperationalError|390114"

    @classmethod
    def open(cls, uri: str) -> Any:
        own = _Uri.of(uri)
        # With a port, the host is a server's own address and the account one of the options.
        place = (
            {"host": own.host, "port": own.port}
            if own.port
            else {"account": own.host.removesuffix(".snowflakecomputing.com")}
        )
        settings = (
            _given(user=own.user, password=own.password, **place, **own.named("database", "schema"))
            | own.options
        )
        settings |= {key: int(value) for key, value in settings.items() if "timeout" in key}
        return import_extra("snowflake.connector", "snowflake").connect(
            **settings, session_parameters={"TIMEZONE": "UTC"}
        )

    def _cancel(self) -> None:
        self.connection.cursor().execute(
            "SELECT SYSTEM$CANCEL_ALL_QUERIES(TO_NUMBER(CURRENT_SESSION()))"
        )


class Databricks(Adapter):
    """databricks://token:TOKEN@HOST?http_path=PATH&catalog=C&schema=S."""

    schemes = ("databricks",)
    driver = "databricks.sql"
    credentials = "the URI's token or DATABRICKS_TOKEN"
    passing = r"^(MaxRetryDurationError|SessionAlreadyClosedError)|\b(429|503)\b|TEMPORARILY_UNAVAILABLE|Max retries"

    @classmethod
    def open(cls, uri: str) -> Any:
        own = _Uri.of(uri)
        if not (
            path := own.options.pop("http_path", None) or os.environ.get("DATABRICKS_HTTP_PATH")
        ):
            raise SpecError(
                f"{redact(uri)} needs ?http_path=, which is in the SQL warehouse's connection details."
            )
        token = (
            own.password
            or own.options.pop("access_token", None)
            or os.environ.get("DATABRICKS_TOKEN")
        )
        if not token and "auth_type" not in own.options:  # or the driver would wait for a browser
            raise SpecError(f"{redact(uri)} needs a token, in the URI or in DATABRICKS_TOKEN.")
        settings = _given(access_token=token, _port=own.port, enable_telemetry=False) | own.options
        return import_extra("databricks.sql", "databricks").connect(own.host, path, **settings)

    def fetch(self, sql: str) -> Answer:
        with self.connection.cursor() as self._cursor:
            try:
                return Answer.of_arrow(self._cursor.execute(sql).fetchall_arrow())
            except KeyboardInterrupt:
                self.cancel()
                raise


class Trino(Adapter):
    """trino://USER:PASSWORD@HOST:PORT/CATALOG/SCHEMA."""

    schemes, driver = ("trino",), "trino.dbapi"
    passing = (
        r"^(Http50[234]Error|TrinoConnectionError)|QUERY_QUEUE_FULL|SERVER_(STARTING_UP|SHUTTING_DOWN)|"
        r"NO_NODES_AVAILABLE|REMOTE_(TASK|HOST)|TOO_MANY_REQUESTS"
    )

    @classmethod
    def open(cls, uri: str) -> Any:
        documents = ("session_properties", "http_headers", "client_tags", "roles")
        own = _Uri.of(
            uri, ("access_token", "cert", "key", "http_scheme", "verify", "source", *documents)
        )
        auth = import_extra("trino.auth", "trino")
        options = {
            key: json.loads(value) if key in documents else value
            for key, value in own.options.items()
        }
        if token := options.pop("access_token", None):
            options["auth"] = auth.JWTAuthentication(token)
        elif "cert" in options:
            options["auth"] = auth.CertificateAuthentication(
                options.pop("cert"), options.pop("key", None)
            )
        elif own.password:
            options["auth"] = auth.BasicAuthentication(own.user, own.password)
        settings = _given(
            port=own.port,
            user=own.user,
            http_scheme=("https" if "auth" in options else ""),
            **own.named("catalog", "schema"),
        )
        return import_extra("trino.dbapi", "trino").connect(
            own.host, timezone="UTC", **settings | options
        )

    def address(self) -> list[Any]:
        return [
            getattr(self.connection, name) for name in ("host", "port", "user", "catalog", "schema")
        ]


class ClickHouse(Adapter):
    """clickhouse://USER:PASSWORD@HOST:8123/DATABASE, over HTTP, or a clickhouse-connect client."""

    schemes = ("clickhouse", "clickhouses", "clickhousedb")
    driver = "clickhouse_connect.driver"
    passing = r"^OperationalError|TOO_MANY_SIMULTANEOUS_QUERIES|NETWORK_ERROR|ALL_CONNECTION_TRIES_FAILED|SOCKET_TIMEOUT"
    _query = ""

    @classmethod
    def open(cls, uri: str) -> Any:
        own = _Uri.of(uri)
        if own.port in (9000, 9440):
            raise SpecError(
                f"{redact(uri)} has the port of ClickHouse's native protocol. Give its HTTP port, 8123 or 8443."
            )
        is_secure = (
            uri.startswith(("clickhouses", "clickhouse+https"))
            or own.options.pop("protocol", "") == "https"
        )
        password = own.password or os.environ.get("CLICKHOUSE_PASSWORD")
        settings = _given(
            username=own.user,
            password=password,
            port=own.port,
            secure=is_secure or None,
            **own.named("database"),
        )
        # A pass can take hours, and without a session a second request can cancel it.
        settings |= {"send_receive_timeout": 86_400, "autogenerate_session_id": False} | own.options
        return import_extra("clickhouse_connect", "clickhouse").get_client(
            host=own.host, **settings
        )

    def fetch(self, sql: str) -> Answer:
        self._query = f"cvar-anchor-{uuid.uuid4().hex}"
        result = self.connection.query(sql, settings={"query_id": self._query}, tz_mode="aware")
        described = [
            (name, kind.name)
            for name, kind in zip(result.column_names, result.column_types, strict=True)
        ]
        return Answer.of_rows(result.result_rows, described, self.dialect)

    def _cancel(self) -> None:
        self.connection.command(f"KILL QUERY WHERE query_id = '{self._query}' ASYNC")
