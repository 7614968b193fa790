"""The adapter for Snowflake's connector."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Generator, Iterator
from contextlib import closing

import pyarrow as pa

from cvar_anchor_scale.errors import import_extra
from cvar_anchor_scale.warehouse.adapters import Adapter, Connection, describe_columns
from cvar_anchor_scale.warehouse.batches import unify_batches
from cvar_anchor_scale.warehouse.drivers.uris import Uri, drop_unset

_NUMBER = 0  # the connector's code for the type NUMBER


class Snowflake(Adapter):
    """snowflake://USER:PASSWORD@ACCOUNT/DATABASE/SCHEMA?warehouse=W, or a connection.

    Any other option of the URI goes to the connector.
    """

    schemes = ("snowflake",)
    driver_word = "snowflake.connector"
    credentials = "the account, the user, and the password, key or connection_name"
    transient_errors = (
        r"^(ServiceUnavailable|GatewayTimeout|RequestTimeout|BadGateway|InternalServer)Error|"
        r"^OperationalError|390114"
    )

    @classmethod
    def open(cls, uri: str) -> Connection:
        parts = Uri.parse(uri)
        settings = drop_unset(
            user=parts.user, password=parts.password, **parts.name_path("database", "schema")
        )
        if parts.port:  # Then the host is a server's own address, and the account is an option.
            settings |= drop_unset(host=parts.host, port=parts.port)
        else:
            settings |= drop_unset(account=parts.host.removesuffix(".snowflakecomputing.com"))
        settings["arrow_number_to_decimal"] = True
        settings |= parts.options
        settings |= {key: int(value) for key, value in settings.items() if "timeout" in key}
        connector = import_extra("snowflake.connector", "snowflake")
        return connector.connect(**settings, session_parameters={"TIMEZONE": "UTC"})

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        with closing(self.connection.cursor()) as self._cursor:
            # The query has ended when this returns, so leaving early has nothing to cancel.
            with self._cancelling_if_abandoned():
                self._cursor.execute(sql)
            tables = None if self._would_round_decimals() else self._start_arrow()
            if tables is None:
                yield from self._read_cursor()
                return
            # Each batch has the narrowest integers that hold its own values.
            batches = (batch for table in tables for batch in table.to_batches())
            columns = describe_columns(self._cursor.description, self.dialect)
            yield from unify_batches(batches, columns)

    def _would_round_decimals(self) -> bool:
        """Whether the result has decimals, and this connection gives them to Arrow as doubles."""
        has_decimals = any(
            column.type_code == _NUMBER and column.scale for column in self._cursor.description
        )
        return has_decimals and not getattr(self.connection, "arrow_number_to_decimal", False)

    def _start_arrow(self) -> Iterator[pa.Table] | None:
        """Return the result's Arrow tables, or None if the session is set to send JSON."""
        fetch = self._cursor.fetch_arrow_batches
        # Nanoseconds cannot reach the year 9999. Older connectors lack this option.
        option = "force_microsecond_precision"
        options = {option: True} if option in inspect.signature(fetch).parameters else {}
        try:
            tables = iter(fetch(**options))
            first_tables = list(itertools.islice(tables, 1))
        except import_extra("snowflake.connector", "snowflake").NotSupportedError:
            return None
        return itertools.chain(first_tables, tables)

    def _cancel(self) -> None:
        self.connection.cursor().execute(
            "SELECT SYSTEM$CANCEL_ALL_QUERIES(TO_NUMBER(CURRENT_SESSION()))"
        )
