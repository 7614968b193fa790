# The pass and a scoring model as dbt models. README.md says how to run them.
name: fares
profile: fares
flags:
  send_anonymous_usage_stats: false
vars:
  trips_path: trips.parquet
models:
  fares:
    +materialized: table
    trips:
      +materialized: view
