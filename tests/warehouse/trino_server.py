"""A throwaway Trino server on loopback, from conda-forge's package trino-server.

`make test-trino` installs that package, and names its prefix in the variable TRINO_PREFIX. The
server's one catalogue, hive, keeps its metadata in files and reads tables from Parquet files.
"""

import contextlib
import json
import os
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import trino.dbapi
import trino.exceptions

from tests.support import free_port, listening

PREFIX_VARIABLE = "TRINO_PREFIX"
CATALOG = "hive"
SCHEMA = "tests"
USER = "me"
BUSY_USER = "busy"  # whose queue is always full

_JAVA_OPTIONS = (
    "-Xmx3g",
    "-XX:+UseG1GC",
    "-XX:TieredStopAtLevel=1",  # starts sooner, and the tables are small
    "-Djdk.attach.allowAttachSelf=true",  # Trino measures its own objects
    "-Duser.timezone=UTC",
    "-Dfile.encoding=UTF-8",
    "-Dcom.amazonaws.sdk.disableEc2Metadata=true",
    "-Daws.disableEc2Metadata=true",
)
_MOST_START_SECONDS = 180
_TYPE_NAMES = {
    pa.bool_(): "BOOLEAN",
    pa.int8(): "TINYINT",
    pa.int16(): "SMALLINT",
    pa.int32(): "INTEGER",
    pa.int64(): "BIGINT",
    pa.float32(): "REAL",
    pa.float64(): "DOUBLE",
    pa.string(): "VARCHAR",
    pa.large_string(): "VARCHAR",
    pa.date32(): "DATE",
}


@dataclass
class Server:
    """A running server."""

    port: int

    def uri(self, user=USER):
        """Return the address of the schema that the tests use."""
        return f"trino://{user}@127.0.0.1:{self.port}/{CATALOG}/{SCHEMA}"

    def connect(self, timezone="UTC"):
        """Open a DB-API connection to that schema."""
        return trino.dbapi.connect(
            "127.0.0.1",
            port=self.port,
            user=USER,
            catalog=CATALOG,
            schema=SCHEMA,
            timezone=timezone,
        )


@contextlib.contextmanager
def running():
    """Yield a new `Server` that is ready for queries, and remove it afterwards."""
    prefix = os.environ.get(PREFIX_VARIABLE)
    assert prefix, f"Run `make test-trino`, or set {PREFIX_VARIABLE} to trino-server's conda prefix"
    home = Path(prefix).resolve() / "opt/trino-server"
    assert home.is_dir(), f"{PREFIX_VARIABLE} is {prefix}, where trino-server is not installed"

    server = Server(free_port())
    with tempfile.TemporaryDirectory(prefix="trino-") as folder:
        config = _configure(Path(folder), home, server.port)
        command = [Path(prefix).resolve() / "bin/java", *_JAVA_OPTIONS, f"-Dconfig={config}"]
        command += ["-cp", home / "lib/*", "io.trino.server.TrinoServer"]
        with listening(server.port, *command, cwd=folder):
            with server.connect() as connection:
                _create_schema(connection)
            yield server


def load_table(connection, name, table, folder):
    """Make an Arrow table readable under a name, by way of a Parquet file in an empty folder.

    Hive's tables have few types and only plain names, so the name is that of a view, which gives
    the columns their own names and types.
    """
    stored_columns = {}
    definitions = []
    selected = []
    for index, field in enumerate(table.schema):
        stored_name = f"c{index}"
        values, type_name, restore = _store_column(table.column(index))
        stored_columns[stored_name] = values
        definitions.append(f"{stored_name} {type_name}")
        selected.append(f"{restore.format(stored_name)} AS {_quote(field.name)}")
    pq.write_table(pa.table(stored_columns), folder / "rows.parquet")

    stored_table = _quote(f"stored_{folder.name}")
    statements = (
        f"CREATE TABLE {stored_table} ({', '.join(definitions)}) "
        f"WITH (format = 'PARQUET', external_location = '{folder.as_uri()}')",
        f"CREATE OR REPLACE VIEW {_quote(name)} "
        f"AS SELECT {', '.join(selected)} FROM {stored_table}",
    )
    for statement in statements:
        connection.cursor().execute(statement).fetchall()


def _store_column(values):
    """Return a column as Hive can hold it, its type there, and SQL that restores it from {}."""
    arrow_type = values.type
    if pa.types.is_timestamp(arrow_type):
        precision = 9 if arrow_type.unit == "ns" else 6
        restore = f"CAST({{}} AS TIMESTAMP({precision}))"
        if arrow_type.tz:
            restore = f"AT_TIMEZONE(WITH_TIMEZONE({restore}, 'UTC'), '{arrow_type.tz}')"
        return values.cast(pa.timestamp(arrow_type.unit)), "TIMESTAMP(9)", restore
    if pa.types.is_time(arrow_type):
        return values.cast(pa.string()), "VARCHAR", "CAST({} AS TIME(6))"
    if pa.types.is_decimal(arrow_type):
        return values, f"DECIMAL({arrow_type.precision}, {arrow_type.scale})", "{}"
    return values, _TYPE_NAMES[arrow_type], "{}"


def _quote(name):
    return '"' + name.replace('"', '""') + '"'


def _configure(folder, home, port):
    """Write the server's settings into a folder, and return the path of the main file."""
    # Loading all of the package's plugins would take far longer than loading these two.
    (folder / "plugin").mkdir()
    for plugin in ("hive", "resource-group-managers"):
        (folder / "plugin" / plugin).symlink_to(home / "plugin" / plugin)

    (folder / "catalog").mkdir()
    catalog = {
        "connector.name": "hive",
        "hive.metastore": "file",
        "hive.metastore.catalog.dir": (folder / "metastore").as_uri(),
        "hive.security": "allow-all",
        "hive.timestamp-precision": "NANOSECONDS",
        # No test reads S3, but its client is never to look for the real one.
        "hive.s3.endpoint": "http://127.0.0.1:9",
        "hive.s3.region": "us-east-1",
        "hive.s3.aws-access-key": "dummy",
        "hive.s3.aws-secret-key": "dummy",
    }
    _write_properties(folder / f"catalog/{CATALOG}.properties", catalog)

    # No query of the user BUSY_USER can run or wait.
    groups = {
        "rootGroups": [
            {"name": "full", "softMemoryLimit": "1%", "hardConcurrencyLimit": 0, "maxQueued": 0},
            {"name": "open", "softMemoryLimit": "99%", "hardConcurrencyLimit": 9, "maxQueued": 9},
        ],
        "selectors": [{"user": BUSY_USER, "group": "full"}, {"group": "open"}],
    }
    (folder / "etc").mkdir()
    (folder / "etc/groups.json").write_text(json.dumps(groups))
    group_settings = {
        "resource-groups.configuration-manager": "file",
        "resource-groups.config-file": folder / "etc/groups.json",
    }
    _write_properties(folder / "etc/resource-groups.properties", group_settings)

    settings = {
        "node.environment": "tests",
        "node.bind-ip": "127.0.0.1",
        "node.internal-address": "127.0.0.1",
        "http-server.http.port": port,
        "http-server.log.enabled": "false",
        "discovery.uri": f"http://127.0.0.1:{port}",
        "plugin.dir": folder / "plugin",
        "catalog.config-dir": folder / "catalog",
    }
    config = folder / "config.properties"
    _write_properties(config, settings)
    return config


def _write_properties(path, settings):
    path.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))


def _create_schema(connection):
    """Create the schema, as soon as the server is ready to read and write tables.

    Trino listens before it has loaded its catalogue, and has that before it has a worker.
    """
    statements = (
        f"CREATE SCHEMA IF NOT EXISTS {SCHEMA}",
        "CREATE TABLE IF NOT EXISTS ready AS SELECT 1 AS x",
        "SELECT x FROM ready",
    )
    deadline = time.monotonic() + _MOST_START_SECONDS
    while True:
        try:
            for statement in statements:
                connection.cursor().execute(statement).fetchall()
            return
        except (trino.exceptions.Error, trino.exceptions.HttpError):
            if time.monotonic() > deadline:
                raise
            time.sleep(0.5)
