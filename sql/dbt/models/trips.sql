-- Stands in for your own table of trips.
SELECT * FROM read_parquet('{{ var("trips_path") }}')
