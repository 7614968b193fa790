"""The adapter for BigQuery's own client, which alone can estimate and cap the bytes billed."""

from __future__ import annotations

import base64
import json
import os
from collections.abc import Generator
from typing import Any, TypeAlias

import pyarrow as pa

from cvar_anchor_scale.errors import DataError, import_extra
from cvar_anchor_scale.resources import format_size
from cvar_anchor_scale.warehouse.adapters import (
    Adapter,
    Answer,
    Connection,
    Description,
    describe_columns,
)
from cvar_anchor_scale.warehouse.batches import unify_batches
from cvar_anchor_scale.warehouse.drivers.uris import Uri, drop_unset

QueryJob: TypeAlias = Any
RowIterator: TypeAlias = Any

_URI_OPTIONS = ("location", "credentials_path", "credentials_base64", "maximum_bytes_billed")


class BigQuery(Adapter):
    """bigquery://PROJECT/DATASET, or a `bigquery.Client`."""

    schemes = ("bigquery",)
    driver_word = "google.cloud.bigquery.client"
    credentials = "GOOGLE_APPLICATION_CREDENTIALS, or run `gcloud auth application-default login`"
    transient_errors = (
        r"^(ServiceUnavailable|InternalServerError|BadGateway|GatewayTimeout|TooManyRequests|"
        r"RetryError)|rateLimitExceeded|backendError"
    )
    _job: QueryJob = None
    _allowance: int | None = None  # the bytes that may still be billed, or None without a cap

    @classmethod
    def open(cls, uri: str) -> Connection:
        bigquery = import_extra("google.cloud.bigquery", "bigquery")
        parts = Uri.parse(uri, _URI_OPTIONS)
        options = parts.options
        settings = drop_unset(project=parts.host, location=options.get("location"))
        if "credentials_path" in options:
            client = bigquery.Client.from_service_account_json(
                options["credentials_path"], **settings
            )
        elif "credentials_base64" in options:
            account = json.loads(base64.b64decode(options["credentials_base64"]))
            client = bigquery.Client.from_service_account_info(account, **settings)
        elif os.environ.get("BIGQUERY_EMULATOR_HOST"):
            anonymous = import_extra("google.auth.credentials", "bigquery").AnonymousCredentials()
            client = bigquery.Client(credentials=anonymous, **settings)
        else:
            client = bigquery.Client(**settings)

        defaults = drop_unset(
            default_dataset=f"{client.project}.{parts.path[0]}" if parts.path else None,
            maximum_bytes_billed=options.get("maximum_bytes_billed"),
        )
        client.default_query_job_config = bigquery.QueryJobConfig(**defaults)
        return client

    def fetch(self, sql: str) -> Answer:
        result = self._run(sql)
        return Answer.of_rows(list(result), _describe(result), self.dialect)

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        # The job has ended before its first page is read, so leaving early has nothing to cancel.
        result = self._run(sql)
        columns = describe_columns(_describe(result), self.dialect)
        yield from unify_batches(result.to_arrow_iterable(), columns)

    def _start(self, sql: str, **settings: object) -> QueryJob:
        bigquery = import_extra("google.cloud.bigquery", "bigquery")
        return self.connection.query(sql, job_config=bigquery.QueryJobConfig(**settings))

    def _run(self, sql: str) -> RowIterator:
        """Run a query within the allowance, and wait for it."""
        if self._allowance is None:
            self._job = self._start(sql)
            return self._job.result()

        allowance = self._allowance
        estimate = self.bytes_billed(sql)
        if estimate > allowance:
            raise DataError(
                f"The query would be billed for {format_size(estimate)}, and max_bytes_billed "
                f"leaves {format_size(allowance)}. It was not run. Raise the limit, or read fewer "
                "partitions or columns."
            )

        # An estimate can be too low, so the server gets the cap too. It would take 0 for none.
        cap = max(allowance, 1)
        defaults = self.connection.default_query_job_config
        if clients_cap := getattr(defaults, "maximum_bytes_billed", None):
            cap = min(cap, clients_cap)
        self._job = self._start(sql, maximum_bytes_billed=cap)
        result = self._job.result()

        billed = self._job.total_bytes_billed
        self._allowance = max(allowance - (estimate if billed is None else billed), 0)
        return result

    def _cancel(self) -> None:
        self._job.cancel()

    def address(self) -> list[object]:
        dataset = getattr(self.connection.default_query_job_config, "default_dataset", None)
        return [os.environ.get("BIGQUERY_EMULATOR_HOST"), self.connection.project, str(dataset)]

    def bytes_billed(self, sql: str) -> int:
        dry_run = self._start(sql, dry_run=True, use_query_cache=False)
        return int(dry_run.total_bytes_processed or 0)

    def limit_billing(self, most_bytes: int) -> None:
        self._allowance = most_bytes


def _describe(result: RowIterator) -> Description:
    return [
        (field.name, "array" if field.mode == "REPEATED" else field.field_type)
        for field in result.schema
    ]
