"""Runs an emulator of a cloud warehouse on loopback, for the fixtures in `conftest.py`.

    python emulate.py bigquery REST_PORT GRPC_PORT
    python emulate.py snowflake PORT

The emulators pin other versions of the package's dependencies, so this script runs in a virtual
environment of their own and imports nothing from the project.
"""

import importlib
import sys

_SNOWFLAKE_SESSION = {
    "masterToken": "dummy",
    "sessionId": 1,
    "validityInSeconds": 3600,
    "masterValidityInSeconds": 3600,
}


def run_bigquery(rest_port, grpc_port):
    """Serve BigQuery's API with bqemulator, until the process is killed."""
    from bqemulator.cli import main
    from bqemulator.storage import engine

    # It would download DuckDB's extensions for geography and Avro, which no test needs.
    for method_name in ("_load_spatial", "_load_format_extensions"):
        setattr(engine.DuckDBEngine, method_name, lambda _: None)
    main(["start", "--rest-port", rest_port, "--grpc-port", grpc_port])


def run_snowflake(port):
    """Serve Snowflake's API with fakesnow, until the process is killed."""
    import uvicorn

    # `from fakesnow import server` would give a function of the same name as the module.
    server = importlib.import_module("fakesnow.server")
    respond = server.JSONResponse

    def respond_with_master_token(content, **options):
        """Add to the answer to a login what version 5 of the connector insists on."""
        if "token" in (content.get("data") or {}):
            content["data"] |= _SNOWFLAKE_SESSION
        return respond(content, **options)

    server.JSONResponse = respond_with_master_token
    uvicorn.run(server.app, host="127.0.0.1", port=int(port))


if __name__ == "__main__":
    vendor, *ports = sys.argv[1:]
    emulators = {"bigquery": run_bigquery, "snowflake": run_snowflake}
    emulators[vendor](*ports)
