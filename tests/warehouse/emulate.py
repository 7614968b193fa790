"""`python emulate.py bigquery|snowflake PORT [PORT]` runs an emulator on this machine, in the emulators' own venv."""

import importlib
import sys


def bigquery(port, grpc_port):
    from bqemulator.cli import main
    from bqemulator.storage import engine

    # It would download DuckDB's extensions for geography and Avro, which no test needs.
    for name in ("_load_spatial", "_load_format_extensions"):
        setattr(engine.DuckDBEngine, name, lambda _: None)
    main(["start", "--rest-port", port, "--grpc-port", grpc_port])


def snowflake(port):
    import uvicorn

    server = importlib.import_module(
        "fakesnow.server"
    )  # the package has a function of the same name
    plain = server.JSONResponse

    def with_master_token(content, **options):  # which version 5 of the connector insists on
        if "token" in (content.get("data") or {}):
            content["data"] |= {
                "masterToken": "dummy",
                "sessionId": 1,
                "validityInSeconds": 3600,
                "masterValidityInSeconds": 3600,
            }
        return plain(content, **options)

    server.JSONResponse = with_master_token
    uvicorn.run(server.app, host="127.0.0.1", port=int(port))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
