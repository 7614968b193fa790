-- Statistics for CVaR anchor regression. Export the whole result and read it with `cvar-anchor import`.
WITH
-- The mean of the first rows, which is taken off all rows to keep the digits.
cas_shift AS (
SELECT
  COALESCE(AVG(cas_z0), 0) AS cas_s0
FROM (
SELECT * FROM (
SELECT
  v_status AS cas_status,
  CASE WHEN v_status = 2 THEN CASE WHEN ABS(v_miles_missing) <= 1e308 THEN 'n' ELSE 'y' END || CASE WHEN ABS(v_miles) <= 1e308 THEN 'n' ELSE 'y' END || CASE WHEN ABS(v_target) <= 1e308 THEN 'n' ELSE 'y' END || 'n' || CASE WHEN (in_pulocationid IS NOT NULL AND NOT (TYPEOF(in_pulocationid) IN ('FLOAT', 'DOUBLE') AND LOWER(CAST(in_pulocationid AS VARCHAR)) IN ('nan', '-nan', 'inf', '-inf', 'infinity', '-infinity'))) THEN 'n' ELSE 'y' END END AS cas_missing,
  CASE WHEN v_status = 0 THEN in_payment_type END AS cas_level_0,
  CASE WHEN v_status = 0 THEN in_pulocationid END AS cas_env_0,
  CASE WHEN v_status = 0 THEN v_target END AS cas_z0,
  CASE WHEN v_status = 0 THEN v_miles_0 END AS cas_t2_0,
  CASE WHEN v_status = 0 THEN (1 - v_miles_0) END AS cas_t2_1,
  CASE WHEN v_status = 0 THEN 2 * v_miles_cell + 1 * (CASE WHEN v_miles_missing > 0 THEN 1 ELSE 0 END) END AS cas_cell0
FROM (
SELECT
  v_miles_missing,
  v_miles,
  v_target,
  in_payment_type,
  in_pulocationid,
  CASE WHEN v_miles < 1e0 THEN 0 WHEN v_miles < 2e0 THEN 1 WHEN v_miles < 5e0 THEN 2 ELSE 3 END AS v_miles_cell,
  CASE WHEN v_miles < 0e0 THEN 0e0 WHEN v_miles < 1e0 THEN ((v_miles - 0e0) / 1e0) WHEN v_miles < 2e0 THEN ((v_miles - 1e0) / 1e0) WHEN v_miles < 5e0 THEN ((v_miles - 2e0) / 3e0) WHEN v_miles < 20e0 THEN ((v_miles - 5e0) / 15e0) ELSE 1e0 END AS v_miles_0,
  CASE WHEN ABS(v_miles_missing) <= 1e308 AND ABS(v_miles) <= 1e308 AND ABS(v_target) <= 1e308 AND (in_pulocationid IS NOT NULL AND NOT (TYPEOF(in_pulocationid) IN ('FLOAT', 'DOUBLE') AND LOWER(CAST(in_pulocationid AS VARCHAR)) IN ('nan', '-nan', 'inf', '-inf', 'infinity', '-infinity'))) THEN 0 ELSE 2 END AS v_status
FROM (
SELECT
  CAST(CASE WHEN (ABS(v_trip_distance) <= 1e+308) THEN 0 ELSE 1 END AS DOUBLE) AS v_miles_missing,
  CASE WHEN (ABS(v_trip_distance) <= 1e+308) THEN v_trip_distance ELSE 1.6e0 END AS v_miles,
  LN(CASE WHEN v_total_amount > 0 THEN v_total_amount END) AS v_target,
  in_payment_type,
  in_pulocationid
FROM (
SELECT
  NULLIF(CAST(in_trip_distance AS DOUBLE), CAST('NaN' AS DOUBLE)) AS v_trip_distance,
  NULLIF(CAST(in_total_amount AS DOUBLE), CAST('NaN' AS DOUBLE)) AS v_total_amount,
  in_payment_type,
  in_pulocationid
FROM (
SELECT
  cas_source."trip_distance" AS in_trip_distance,
  cas_source."total_amount" AS in_total_amount,
  cas_source."payment_type" AS in_payment_type,
  cas_source."PULocationID" AS in_pulocationid
FROM {{ ref('trips') }} AS cas_source
) AS cas_step_0
) AS cas_step_1
) AS cas_step_2
) AS cas_step_3
) AS cas_rows WHERE cas_status = 0 LIMIT 1000
) AS cas_sample
),
-- The sums of each cell.
cas_cells AS (
SELECT
  cas_status,
  cas_missing,
  cas_level_0,
  cas_env_0,
  cas_left_cell,
  COUNT(*) AS cas_row_count,
  MIN(cas_raw0) AS cas_low_0,
  MAX(cas_raw0) AS cas_high_0,
  MIN(cas_slot_shift0) AS cas_shift_0,
  SUM(cas_left0 * cas_left0) AS cas_product_0_0,
  SUM(cas_left0 * cas_left1) AS cas_product_0_1,
  SUM(cas_left0 * cas_left2) AS cas_product_0_2,
  SUM(cas_left1 * cas_left1) AS cas_product_1_1,
  SUM(cas_left1 * cas_left2) AS cas_product_1_2,
  SUM(cas_left2 * cas_left2) AS cas_product_2_2
FROM (
SELECT
  cas_status,
  cas_missing,
  cas_level_0,
  cas_env_0,
  cas_cell0 AS cas_left_cell,
  cas_z0 - cas_s0 AS cas_left0,
  cas_t2_0 AS cas_left1,
  cas_t2_1 AS cas_left2,
  cas_s0 AS cas_slot_shift0,
  cas_z0 AS cas_raw0
FROM (
SELECT
  v_status AS cas_status,
  CASE WHEN v_status = 2 THEN CASE WHEN ABS(v_miles_missing) <= 1e308 THEN 'n' ELSE 'y' END || CASE WHEN ABS(v_miles) <= 1e308 THEN 'n' ELSE 'y' END || CASE WHEN ABS(v_target) <= 1e308 THEN 'n' ELSE 'y' END || 'n' || CASE WHEN (in_pulocationid IS NOT NULL AND NOT (TYPEOF(in_pulocationid) IN ('FLOAT', 'DOUBLE') AND LOWER(CAST(in_pulocationid AS VARCHAR)) IN ('nan', '-nan', 'inf', '-inf', 'infinity', '-infinity'))) THEN 'n' ELSE 'y' END END AS cas_missing,
  CASE WHEN v_status = 0 THEN in_payment_type END AS cas_level_0,
  CASE WHEN v_status = 0 THEN in_pulocationid END AS cas_env_0,
  CASE WHEN v_status = 0 THEN v_target END AS cas_z0,
  CASE WHEN v_status = 0 THEN v_miles_0 END AS cas_t2_0,
  CASE WHEN v_status = 0 THEN (1 - v_miles_0) END AS cas_t2_1,
  CASE WHEN v_status = 0 THEN 2 * v_miles_cell + 1 * (CASE WHEN v_miles_missing > 0 THEN 1 ELSE 0 END) END AS cas_cell0
FROM (
SELECT
  v_miles_missing,
  v_miles,
  v_target,
  in_payment_type,
  in_pulocationid,
  CASE WHEN v_miles < 1e0 THEN 0 WHEN v_miles < 2e0 THEN 1 WHEN v_miles < 5e0 THEN 2 ELSE 3 END AS v_miles_cell,
  CASE WHEN v_miles < 0e0 THEN 0e0 WHEN v_miles < 1e0 THEN ((v_miles - 0e0) / 1e0) WHEN v_miles < 2e0 THEN ((v_miles - 1e0) / 1e0) WHEN v_miles < 5e0 THEN ((v_miles - 2e0) / 3e0) WHEN v_miles < 20e0 THEN ((v_miles - 5e0) / 15e0) ELSE 1e0 END AS v_miles_0,
  CASE WHEN ABS(v_miles_missing) <= 1e308 AND ABS(v_miles) <= 1e308 AND ABS(v_target) <= 1e308 AND (in_pulocationid IS NOT NULL AND NOT (TYPEOF(in_pulocationid) IN ('FLOAT', 'DOUBLE') AND LOWER(CAST(in_pulocationid AS VARCHAR)) IN ('nan', '-nan', 'inf', '-inf', 'infinity', '-infinity'))) THEN 0 ELSE 2 END AS v_status
FROM (
SELECT
  CAST(CASE WHEN (ABS(v_trip_distance) <= 1e+308) THEN 0 ELSE 1 END AS DOUBLE) AS v_miles_missing,
  CASE WHEN (ABS(v_trip_distance) <= 1e+308) THEN v_trip_distance ELSE 1.6e0 END AS v_miles,
  LN(CASE WHEN v_total_amount > 0 THEN v_total_amount END) AS v_target,
  in_payment_type,
  in_pulocationid
FROM (
SELECT
  NULLIF(CAST(in_trip_distance AS DOUBLE), CAST('NaN' AS DOUBLE)) AS v_trip_distance,
  NULLIF(CAST(in_total_amount AS DOUBLE), CAST('NaN' AS DOUBLE)) AS v_total_amount,
  in_payment_type,
  in_pulocationid
FROM (
SELECT
  cas_source."trip_distance" AS in_trip_distance,
  cas_source."total_amount" AS in_total_amount,
  cas_source."payment_type" AS in_payment_type,
  cas_source."PULocationID" AS in_pulocationid
FROM {{ ref('trips') }} AS cas_source
) AS cas_step_0
) AS cas_step_1
) AS cas_step_2
) AS cas_step_3
) AS cas_rows CROSS JOIN cas_shift
) AS cas_slots
GROUP BY cas_status, cas_missing, cas_level_0, cas_env_0, cas_left_cell
),
-- Each cell, once for each pair of terms that it has sums of.
cas_pairs AS (
SELECT
  cas_cells.*,
  cas_pair,
  cas_left_part,
  cas_right_part,
  CAST(CASE cas_left_part WHEN 2 THEN 1 * (FLOOR(cas_left_cell / 2e0) - 4 * FLOOR(cas_left_cell / 8e0)) WHEN 4 THEN 1 * (FLOOR(cas_left_cell / 1e0) - 2 * FLOOR(cas_left_cell / 2e0)) ELSE 0 END AS BIGINT) AS cas_left_part_cell,
  CAST(CASE cas_right_part WHEN 2 THEN 1 * (FLOOR(cas_left_cell / 2e0) - 4 * FLOOR(cas_left_cell / 8e0)) WHEN 4 THEN 1 * (FLOOR(cas_left_cell / 1e0) - 2 * FLOOR(cas_left_cell / 2e0)) ELSE 0 END AS BIGINT) AS cas_right_part_cell,
  CASE WHEN NOT (cas_left_part IN (1, 2) OR cas_right_part IN (1, 2)) THEN 0 WHEN (cas_level_0 IS NOT NULL AND NOT (TYPEOF(cas_level_0) IN ('FLOAT', 'DOUBLE') AND LOWER(CAST(cas_level_0 AS VARCHAR)) IN ('nan', '-nan', 'inf', '-inf', 'infinity', '-infinity'))) THEN 0 ELSE 1 END AS cas_absent_level_0,
  CASE WHEN (cas_left_part IN (1, 2) OR cas_right_part IN (1, 2)) AND (cas_level_0 IS NOT NULL AND NOT (TYPEOF(cas_level_0) IN ('FLOAT', 'DOUBLE') AND LOWER(CAST(cas_level_0 AS VARCHAR)) IN ('nan', '-nan', 'inf', '-inf', 'infinity', '-infinity'))) THEN cas_level_0 END AS cas_key_level_0,
  CASE WHEN (cas_left_part IN (3) OR cas_right_part IN (3)) THEN cas_env_0 END AS cas_key_env_0
FROM cas_cells CROSS JOIN (
SELECT DISTINCT cas_left_part * 5 + cas_right_part AS cas_pair, cas_left_part, cas_left_bundle, cas_right_part, cas_right_bundle
FROM (
SELECT 0 AS cas_left_part, 0 AS cas_left_bundle
UNION ALL SELECT 1, 0
UNION ALL SELECT 2, 0
UNION ALL SELECT 3, 0
UNION ALL SELECT 4, 0
) AS cas_left_parts CROSS JOIN (
SELECT 0 AS cas_right_part, 0 AS cas_right_bundle
UNION ALL SELECT 1, 0
UNION ALL SELECT 2, 0
UNION ALL SELECT 3, 0
UNION ALL SELECT 4, 0
) AS cas_right_parts
WHERE cas_left_part * 5 + cas_right_part IN (13, 14, 19)
) AS cas_part_pairs
WHERE cas_status = 0 OR cas_pair = 13
)
SELECT
  'speceb3795c26801' AS "spec",
  CASE WHEN ROW_NUMBER() OVER (ORDER BY SUM(cas_row_count)) = 1 THEN 'pooled = 1 = : one 2.0.0 + level.0 : one + cell.2 level.0 : 1.2.1 1.2.0 + stratum.0 : one + inputs.0 : one = 0*0 0*1 0*2 1*1 1*2 2*2 =' END AS "plan",
  COUNT(*) OVER () AS "result_rows",
  CAST(1 AS DOUBLE) / 3 AS "canary",
  cas_status AS "status",
  cas_missing AS "missing",
  cas_left_part AS "left_part",
  cas_left_part_cell AS "left_cell",
  cas_right_part AS "right_part",
  cas_right_part_cell AS "right_cell",
  cas_key_level_0 AS "level_0",
  cas_key_env_0 AS "env_0",
  cas_absent_level_0 AS "absent_level_0",
  CAST(SUM(cas_row_count) AS BIGINT) AS "row_count",
  MIN(CASE WHEN cas_pair IN (14) THEN cas_shift_0 END) AS "shift_0",
  MIN(CASE WHEN cas_pair IN (14) THEN cas_low_0 END) AS "low_0",
  MAX(CASE WHEN cas_pair IN (14) THEN cas_high_0 END) AS "high_0",
  SUM(CASE WHEN cas_pair IN (14) THEN cas_product_0_0 END) AS "product_0_0",
  SUM(CASE WHEN cas_pair IN (14, 19) THEN cas_product_0_1 END) AS "product_0_1",
  SUM(CASE WHEN cas_pair IN (14, 19) THEN cas_product_0_2 END) AS "product_0_2",
  SUM(cas_product_1_1) AS "product_1_1",
  SUM(cas_product_1_2) AS "product_1_2",
  SUM(cas_product_2_2) AS "product_2_2"
FROM cas_pairs
GROUP BY cas_status, cas_missing, cas_left_part, cas_left_part_cell, cas_right_part, cas_right_part_cell, cas_key_level_0, cas_key_env_0, cas_absent_level_0
