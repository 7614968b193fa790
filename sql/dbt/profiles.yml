fares:
  target: local
  outputs:
    local:
      type: duckdb
      path: fares.duckdb
