"""Tells one database from another, so that the store never answers for a table of the same name elsewhere."""

from __future__ import annotations

import os
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cvar_anchor_scale.errors import DataError, warn
from cvar_anchor_scale.warehouse.connections import Warehouse

_Found = tuple[
    list[Any], bool
]  # what settles a table's name, and whether that holds beyond this connection
_tokens: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


def _row(warehouse: Warehouse, query: str) -> list[str]:
    return [str(column[0]) for column in warehouse.ask(query).columns.values()]


def _duckdb(warehouse: Warehouse, _table: str) -> _Found:
    attached = warehouse.ask(
        "SELECT database_name, path FROM duckdb_databases() WHERE NOT internal ORDER BY 1"
    ).columns
    paths = [os.path.realpath(path) if path else "" for path in attached["path"]]
    *names, temporary = _row(
        warehouse,
        "SELECT current_database(), current_schema(), current_setting('search_path'), "
        "(SELECT count(*) FROM information_schema.tables WHERE table_catalog = 'temp')",
    )
    return [attached["database_name"], paths, names], temporary == "0" and all(
        map(os.path.isfile, paths)
    )


def _postgres(warehouse: Warehouse, _table: str) -> _Found:
    # A copy restored from a backup keeps the cluster's identifier, so the address counts too.
    info = getattr(warehouse.connection, "info", None)
    address = (
        [info.host, info.port]
        if hasattr(info, "host") and info
        else _row(warehouse, _SERVER_ADDRESS)
    )
    names = _row(
        warehouse,
        "SELECT current_database() AS d, current_user AS u, current_schemas(true)::text AS s",
    )
    with suppress(DataError):  # some hosts keep this function to themselves
        names += _row(warehouse, "SELECT system_identifier FROM pg_control_system()")
    return [address, names], "pg_temp" not in names[2] and (
        len(names) == 4 or hasattr(info, "host")
    )


def _clickhouse(warehouse: Warehouse, _table: str) -> _Found:
    *names, temporary = _row(
        warehouse,
        "SELECT toString(serverUUID()), currentDatabase(), currentUser(), "
        "(SELECT count() FROM system.tables WHERE is_temporary)",
    )
    return names, temporary == "0" and names[0] != str(
        uuid.UUID(int=0)
    ) and "chdb" not in warehouse.driver


def _spark(warehouse: Warehouse, table: str) -> _Found:
    names = _row(warehouse, "SELECT current_catalog(), current_database()")
    if table.startswith("("):
        return names, False
    described = warehouse.ask(f"DESCRIBE TABLE EXTENDED {table}").columns
    locations = [
        value for key, value, *_ in zip(*described.values(), strict=True) if key == "Location"
    ]
    return [names, locations[-1:]], any("/" in location for location in locations[-1:])


def _snowflake(warehouse: Warehouse, _table: str) -> _Found:
    parts = ("REGION", "ACCOUNT", "DATABASE", "SCHEMAS", "ROLE")
    return _row(warehouse, "SELECT " + ", ".join(f"CURRENT_{part}()" for part in parts)), True


def _by_address(warehouse: Warehouse, _table: str) -> _Found:
    """For engines without temporary tables, where the connection's own settings say it all."""
    return (address := warehouse.adapter.address()), bool(address)


def _redshift(warehouse: Warehouse, _table: str) -> _Found:
    names = _row(
        warehouse, "SELECT current_database() AS d, current_user AS u, current_schemas(true) AS s"
    )
    return [address := warehouse.adapter.address(), names], bool(
        address
    ) and "pg_temp" not in names[2]


_SERVER_ADDRESS = "SELECT inet_server_addr()::text AS a, current_setting('port') AS p"
_BY_DIALECT: dict[str, Callable[[Warehouse, str], _Found]] = {
    "duckdb": _duckdb,
    "postgres": _postgres,
    "clickhouse": _clickhouse,
    "spark": _spark,
    "snowflake": _snowflake,
    "redshift": _redshift,
    "bigquery": _by_address,
    "trino": _by_address,
}


def identity(warehouse: Warehouse, table: str) -> list[Any]:
    """What a table's SQL name stands for. Where the engine cannot say, that holds for this connection alone."""
    found: list[Any] = []
    lasting = False
    if ask := _BY_DIALECT.get(warehouse.dialect.name):
        with suppress(DataError):
            found, lasting = ask(warehouse, table)
    if lasting:
        return [warehouse.dialect.name, found]
    warn(
        f"Nothing tells this {warehouse.dialect.name} table from one of the same name elsewhere, as it may be "
        "temporary or in memory, so only this connection can reuse what it puts in the store."
    )
    token = uuid.uuid4().hex
    with suppress(TypeError):  # a connection that cannot be weakly referred to reuses nothing
        token = _tokens.setdefault(warehouse.connection, token)
    return [token, found]
