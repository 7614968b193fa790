"""Tells one database from another, so that the store never answers for a namesake elsewhere.

What `identity` returns goes into the store's keys. Any change to it, even to the order or nesting
of its parts, makes the entries of earlier versions unreachable.
"""

from __future__ import annotations

import os
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from cvar_anchor_scale.errors import DataError, warn
from cvar_anchor_scale.warehouse.connections import Warehouse

_token_by_connection: weakref.WeakKeyDictionary[object, str] = weakref.WeakKeyDictionary()


class _Place(NamedTuple):
    """Where a table's name leads.

    Attributes:
        facts: What settles that, such as the server, the database and the search path.
        is_lasting: Whether the same facts mean the same table on another connection.
    """

    facts: list[Any]
    is_lasting: bool


def _ask_for_row(warehouse: Warehouse, query: str) -> list[str]:
    return [str(column[0]) for column in warehouse.ask(query).columns.values()]


def _locate_in_duckdb(warehouse: Warehouse, _table: str) -> _Place:
    attached = warehouse.ask(
        "SELECT database_name, path FROM duckdb_databases() WHERE NOT internal ORDER BY 1"
    ).columns
    paths = [os.path.realpath(path) if path else "" for path in attached["path"]]
    *names, n_temporary = _ask_for_row(
        warehouse,
        "SELECT current_database(), current_schema(), current_setting('search_path'), "
        "(SELECT count(*) FROM information_schema.tables WHERE table_catalog = 'temp')",
    )
    return _Place(
        facts=[attached["database_name"], paths, names],
        is_lasting=n_temporary == "0" and all(map(os.path.isfile, paths)),
    )


def _locate_in_postgres(warehouse: Warehouse, _table: str) -> _Place:
    # A copy restored from a backup keeps the cluster's identifier, so the address counts too.
    info: Any = getattr(warehouse.connection, "info", None)
    knows_host = hasattr(info, "host")
    if knows_host:
        address = [info.host, info.port]
    else:
        address = _ask_for_row(
            warehouse, "SELECT inet_server_addr()::text AS a, current_setting('port') AS p"
        )

    database, user, schemas = _ask_for_row(
        warehouse,
        "SELECT current_database() AS d, current_user AS u, current_schemas(true)::text AS s",
    )
    cluster: list[str] = []
    with suppress(DataError):  # Some hosts keep this function to themselves.
        cluster = _ask_for_row(warehouse, "SELECT system_identifier FROM pg_control_system()")
    return _Place(
        facts=[address, [database, user, schemas, *cluster]],
        is_lasting="pg_temp" not in schemas and (bool(cluster) or knows_host),
    )


def _locate_in_redshift(warehouse: Warehouse, _table: str) -> _Place:
    database, user, schemas = _ask_for_row(
        warehouse, "SELECT current_database() AS d, current_user AS u, current_schemas(true) AS s"
    )
    address = warehouse.adapter.address()
    return _Place(
        facts=[address, [database, user, schemas]],
        is_lasting=bool(address) and "pg_temp" not in schemas,
    )


def _locate_in_clickhouse(warehouse: Warehouse, _table: str) -> _Place:
    server, database, user, n_temporary = _ask_for_row(
        warehouse,
        "SELECT toString(serverUUID()), currentDatabase(), currentUser(), "
        "(SELECT count() FROM system.tables WHERE is_temporary)",
    )
    is_server = server != str(uuid.UUID(int=0)) and "chdb" not in warehouse.driver
    return _Place(facts=[server, database, user], is_lasting=is_server and n_temporary == "0")


def _locate_in_spark(warehouse: Warehouse, table: str) -> _Place:
    names = _ask_for_row(warehouse, "SELECT current_catalog(), current_database()")
    is_query = table.startswith("(")
    if is_query:
        return _Place(facts=names, is_lasting=False)

    described = warehouse.ask(f"DESCRIBE TABLE EXTENDED {table}").columns
    rows = zip(*described.values(), strict=True)
    # The columns are listed first, and one of them may be called Location too.
    last_location = [value for key, value, *_ in rows if key == "Location"][-1:]
    return _Place(
        facts=[names, last_location],
        is_lasting=any("/" in location for location in last_location),
    )


def _locate_in_snowflake(warehouse: Warehouse, _table: str) -> _Place:
    parts = ("REGION", "ACCOUNT", "DATABASE", "SCHEMAS", "ROLE")
    query = "SELECT " + ", ".join(f"CURRENT_{part}()" for part in parts)
    return _Place(facts=_ask_for_row(warehouse, query), is_lasting=True)


def _locate_by_address(warehouse: Warehouse, _table: str) -> _Place:
    """For engines without temporary tables, where the connection's own settings say it all."""
    address = warehouse.adapter.address()
    return _Place(facts=address, is_lasting=bool(address))


# By dialect and not by adapter, since any DB-API or ADBC driver may lead to one of these engines.
_LOCATORS: dict[str, Callable[[Warehouse, str], _Place]] = {
    "duckdb": _locate_in_duckdb,
    "postgres": _locate_in_postgres,
    "clickhouse": _locate_in_clickhouse,
    "spark": _locate_in_spark,
    "snowflake": _locate_in_snowflake,
    "redshift": _locate_in_redshift,
    "bigquery": _locate_by_address,
    "trino": _locate_by_address,
}


def identity(warehouse: Warehouse, table: str) -> list[Any]:
    """Return what a table's SQL name stands for.

    Where the engine cannot say, the result holds for this connection alone, and a warning says so.
    """
    engine = warehouse.dialect.name if warehouse.has_dialect else warehouse.name
    place = _Place(facts=[], is_lasting=False)
    if warehouse.has_dialect and engine in _LOCATORS:
        with suppress(DataError):
            place = _LOCATORS[engine](warehouse, table)
    if place.is_lasting:
        return [engine, place.facts]

    warn(
        f"Nothing tells this {engine} table from one of the same name elsewhere, as it may be "
        "temporary or in memory, so only this connection can reuse what it puts in the store."
    )
    token = uuid.uuid4().hex
    with suppress(TypeError):  # A connection that cannot be weakly referred to reuses nothing.
        token = _token_by_connection.setdefault(warehouse.connection, token)
    return [token, place.facts]
