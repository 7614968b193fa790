"""The adapters for psycopg, to PostgreSQL or to Redshift.

Rows are streamed through a cursor on the server. Given a URI of PostgreSQL, they take a second
connection through ADBC instead, which makes no Python objects and is several times as fast.
"""

from __future__ import annotations

import importlib
import os
import re
import uuid
from collections.abc import Generator, Iterator
from contextlib import (
    AbstractContextManager,
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
from typing import ClassVar

import pyarrow as pa

from cvar_anchor_scale.errors import import_extra
from cvar_anchor_scale.warehouse.adapters import Adapter, Answer, Connection
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.drivers.adbc import CONFLICTS, Adbc, is_undecoded

_CONNECT_SECONDS = 20
_REDSHIFT_PORT = 5439
_REDSHIFT_VERSION = 800  # It says that it is PostgreSQL 8.0.2.

_READ_ONLY = (
    "SET TRANSACTION READ ONLY",
    "SET LOCAL TimeZone = 'UTC'",
    "SET LOCAL extra_float_digits = 3",
    # Otherwise a scan of a large table starts where another one is, and a seeded sample differs.
    "SET LOCAL synchronize_seqscans = off",
)
_FOR_SUMS = (
    # Compiling hundreds of sums takes longer than running them.
    "SET LOCAL jit = off",
    # The planner expects far more groups than there are, and would sort where hashing is faster.
    "SET LOCAL enable_sort = off",
    "SELECT set_config('work_mem', '128MB', true) "
    "WHERE pg_size_bytes(current_setting('work_mem')) < pg_size_bytes('128MB')",
)
_FOR_CURSORS = ("SET LOCAL cursor_tuple_fraction = 1",)  # Plan for all rows, not for the first.


def _write_connection_string(uri: str, **options: str | int) -> str:
    """Return a URI and our options as libpq takes them."""
    if "connect_timeout" not in uri and "PGCONNECT_TIMEOUT" not in os.environ:
        options["connect_timeout"] = _CONNECT_SECONDS
    options["application_name"] = "cvar-anchor"
    options["client_encoding"] = "utf8"  # Redshift calls it UNICODE, which psycopg does not know.
    _scheme, _, rest = uri.partition(":")
    conninfo = import_extra("psycopg", "warehouse").conninfo
    return str(conninfo.make_conninfo(f"postgresql:{rest}", **options))


class Psycopg(Adapter):
    """psycopg, to any engine that speaks PostgreSQL's protocol."""

    driver_word = "psycopg.connection"
    credentials = "the user and database, and set PGPASSWORD"

    @classmethod
    def detect_dialect(cls, connection: Connection, uri: str) -> str | None:
        is_redshift = connection.info.server_version // 100 == _REDSHIFT_VERSION
        return "redshift" if is_redshift or uri.startswith(Redshift.schemes) else "postgres"

    @classmethod
    def for_dialect(cls, dialect: Dialect | None) -> type[Adapter]:
        adapters = {"postgres": Postgres, "redshift": Redshift}
        return adapters.get(dialect.name, Psycopg) if dialect else Psycopg

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        # A cursor with a name stays on the server. Between two pages nothing runs there, so closing
        # it is all that it takes to stop. On Ctrl-C, psycopg itself cancels.
        name = f"cvar_anchor_{uuid.uuid4().hex}"
        with self._cursor_transaction(), closing(self.connection.cursor(name)) as self._cursor:
            self._cursor.execute(sql)
            yield from self._read_cursor()

    def _cursor_transaction(self) -> AbstractContextManager[object]:
        """Return the transaction that a cursor needs. One that is open already will do."""
        if self.connection.info.transaction_status.name != "IDLE":
            return nullcontext()  # Redshift has no savepoints.
        transaction: AbstractContextManager[object] = self.connection.transaction()
        return transaction

    def address(self) -> list[object]:
        return [self.connection.info.host, self.connection.info.port]


class Postgres(Psycopg):
    """postgresql://USER:PASSWORD@HOST:PORT/DATABASE, or a psycopg connection to PostgreSQL."""

    schemes: ClassVar[tuple[str, ...]] = ("postgresql", "postgres")
    transient_errors = CONFLICTS

    @classmethod
    def open(cls, uri: str) -> Connection:
        return import_extra("psycopg", "warehouse").connect(_write_connection_string(uri))

    def fetch(self, sql: str) -> Answer:
        # The result is text. In binary, psycopg would give an enum as bytes and a real with more
        # digits, and either would rename a key.
        with self._read_only(*_FOR_SUMS):
            return super().fetch(sql)

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        with ExitStack() as stack:
            connection = self._connect_through_adbc(stack)
            if connection is not None and _prepare_adbc(connection, sql):
                yield from Adbc(connection, self.dialect).read_batches(sql)
                return
        yield from super().read_batches(sql)

    def _connect_through_adbc(self, stack: ExitStack) -> Connection | None:
        """Open a second connection that the stack will close, or return None if there is no way."""
        if not self.uri:
            return None  # Only the caller's session has its temporary tables and its settings.
        try:
            driver = importlib.import_module("adbc_driver_postgresql.dbapi")
            connection = driver.connect(_write_connection_string(self.uri))
        except Exception:
            # It is not installed, or lacks this way to log in, or the user may connect only once.
            return None
        stack.callback(_close_quietly, connection)
        return connection

    def _cursor_transaction(self) -> AbstractContextManager[object]:
        return self._read_only(*_FOR_CURSORS)

    @contextmanager
    def _read_only(self, *settings: str) -> Iterator[None]:
        """Enter a transaction or savepoint that cannot write and leaves the session as it was."""
        with self.connection.transaction(force_rollback=True):
            self.connection.execute("; ".join((*_READ_ONLY, *settings)))
            yield


def _prepare_adbc(connection: Connection, sql: str) -> bool:
    """Make an ADBC connection read-only, and return whether it can decode a query's columns."""
    with connection.cursor() as cursor:
        for setting in _READ_ONLY:
            cursor.execute(setting)
        return not any(map(is_undecoded, cursor.adbc_execute_schema(sql)))


def _close_quietly(connection: Connection) -> None:
    with suppress(Exception):
        connection.close()


class Redshift(Psycopg):
    """redshift://USER:PASSWORD@HOST/DATABASE, or a psycopg connection to Redshift."""

    schemes = ("redshift",)

    @classmethod
    def open(cls, uri: str) -> Connection:
        after_login = uri.rpartition("@")[2]
        has_port = re.search(r":\d+(/|$|\?)|[?&](port=|host=/)", after_login)
        options = {} if has_port or "PGPORT" in os.environ else {"port": _REDSHIFT_PORT}
        psycopg = import_extra("psycopg", "warehouse")
        return psycopg.connect(_write_connection_string(uri, **options), autocommit=True)

    def fetch(self, sql: str) -> Answer:
        self._ask_for_all_digits()
        return super().fetch(sql)

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        self._ask_for_all_digits()
        yield from super().read_batches(sql)

    def _ask_for_all_digits(self) -> None:
        self.connection.execute("SET extra_float_digits TO 2")  # By default it sends only 15.
