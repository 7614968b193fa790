-- Predicts ln(total_amount). Written by `cvar-anchor export` for duckdb.
-- The model is CVaR anchor γ=2 α=0.1 smooth=0.0001.
-- The steps compute each input once, and look up the effect of each term.
-- The prediction is a constant plus those effects. It is NULL where an input is missing.
WITH
cas_step_0 AS (
SELECT
  cas_source."tpep_pickup_datetime" AS in_tpep_pickup_datetime,
  cas_source."PULocationID" AS in_pulocationid,
  cas_source."trip_distance" AS in_trip_distance,
  cas_source."payment_type" AS in_payment_type
FROM {{ ref('trips') }} AS cas_source
),
cas_step_1 AS (
SELECT
  in_tpep_pickup_datetime,
  in_pulocationid,
  NULLIF(CAST(in_trip_distance AS DOUBLE), CAST('NaN' AS DOUBLE)) AS v_trip_distance,
  in_payment_type,
  CASE WHEN NOT (TYPEOF(in_payment_type) = 'VARCHAR' OR TYPEOF(in_payment_type) LIKE 'ENUM%') THEN CAST(CAST(in_payment_type AS VARCHAR) AS DOUBLE) END AS v_payment_number,
  CAST(in_payment_type AS VARCHAR) AS v_payment_text
FROM cas_step_0
),
cas_step_2 AS (
SELECT
  in_tpep_pickup_datetime,
  in_pulocationid,
  -- The input of miles, from trip_distance
  CASE WHEN (ABS(v_trip_distance) <= 1e+308) THEN v_trip_distance ELSE 1.6e0 END AS v_miles,
  in_payment_type,
  v_payment_number,
  REGEXP_REPLACE(v_payment_text, '[.]0+$', '') AS v_payment_digits
FROM cas_step_1
),
cas_step_3 AS (
SELECT
  in_tpep_pickup_datetime,
  in_pulocationid,
  v_miles,
  -- The number of the level of payment. One that training never saw gets 4.
  CASE
    WHEN (TYPEOF(in_payment_type) = 'VARCHAR' OR TYPEOF(in_payment_type) LIKE 'ENUM%') THEN CASE
      WHEN NOT COALESCE((in_payment_type IS NOT NULL AND NOT (TYPEOF(in_payment_type) IN ('FLOAT', 'DOUBLE') AND LOWER(CAST(in_payment_type AS VARCHAR)) IN ('nan', '-nan', 'inf', '-inf', 'infinity', '-infinity'))), FALSE) THEN 4
      ELSE CASE v_payment_digits
        WHEN '1' THEN 0
        WHEN '2' THEN 1
        WHEN '3' THEN 2
        WHEN '4' THEN 3
        ELSE 4
      END
    END
    ELSE CASE
      WHEN v_payment_number = 1e0 THEN 0
      WHEN v_payment_number = 2e0 THEN 1
      WHEN v_payment_number = 3e0 THEN 2
      WHEN v_payment_number = 4e0 THEN 3
      WHEN ABS(v_payment_number) <= 1e308 THEN 4
      ELSE 4
    END
  END AS v_payment_index,
  -- The effect of miles.
  CASE
    WHEN v_miles < 0e0 THEN 0e0
    WHEN v_miles < 1e0 THEN (v_miles - 0e0) * 0.30210206942850165e0
    WHEN v_miles < 2e0 THEN (0.30210206942850165e0 + (v_miles - 1e0) * 0.4505752077021749e0)
    WHEN v_miles < 5e0 THEN (0.7526772771306766e0 + (v_miles - 2e0) * 0.18405671850404312e0)
    WHEN v_miles < 20e0 THEN (1.304847432642806e0 + (v_miles - 5e0) * 0.0773411506327622e0)
    ELSE 2.464964692134239e0
  END AS v_miles_effect,
  -- The weight of the nearest of the coefficients 0, 2, 4, ... along miles.
  CASE
    WHEN v_miles < 0e0 THEN 1e0
    WHEN v_miles < 1e0 THEN (1e0 + (v_miles - 0e0) * (-1e0))
    WHEN v_miles < 2e0 THEN (v_miles - 1e0)
    WHEN v_miles < 5e0 THEN (1e0 + (v_miles - 2e0) * (-0.3333333333333333e0))
    WHEN v_miles < 20e0 THEN (v_miles - 5e0) * 0.06666666666666667e0
    ELSE 1e0
  END AS v_miles_w0
FROM cas_step_2
),
cas_step_4 AS (
SELECT
  in_tpep_pickup_datetime,
  in_pulocationid,
  v_miles,
  v_payment_index,
  -- The effect of payment.
  CASE v_payment_index
    WHEN 0 /* 1 */ THEN 0e0
    WHEN 1 /* 2 */ THEN -0.04150177197527402e0
    WHEN 2 /* 3 */ THEN 0.1484222722062956e0
    WHEN 3 /* 4 */ THEN -0.2601447032216438e0
    ELSE -0.011246053336589491e0
  END AS v_payment_effect,
  v_miles_effect,
  v_miles_w0,
  -- The weight of the nearest of the coefficients 1, 3, 5, ... along miles.
  (1 - v_miles_w0) AS v_miles_w1
FROM cas_step_3
),
cas_step_5 AS (
SELECT
  in_tpep_pickup_datetime,
  in_pulocationid,
  v_miles,
  v_payment_effect,
  v_miles_effect,
  -- The further effect of payment and miles together.
  v_miles_w0 * CASE v_payment_index
    WHEN 0 /* 1 */ THEN 0e0
    WHEN 1 /* 2 */ THEN CASE
      WHEN v_miles < 1e0 THEN 0e0
      WHEN v_miles < 5e0 THEN -0.11207076075980238e0
      ELSE -0.32507279560100166e0
    END
    WHEN 2 /* 3 */ THEN CASE
      WHEN v_miles < 1e0 THEN 0e0
      WHEN v_miles < 5e0 THEN -0.2706435951856113e0
      ELSE -0.5668547541863794e0
    END
    WHEN 3 /* 4 */ THEN CASE
      WHEN v_miles < 1e0 THEN 0e0
      WHEN v_miles < 5e0 THEN 0.1017530318736265e0
      ELSE -0.19678791241269109e0
    END
    ELSE CASE
      WHEN v_miles < 1e0 THEN 0e0
      WHEN v_miles < 5e0 THEN -0.031987429351203335e0
      ELSE -0.09405827268752438e0
    END
  END
  + v_miles_w1 * CASE v_payment_index
    WHEN 0 /* 1 */ THEN 0e0
    WHEN 1 /* 2 */ THEN CASE
      WHEN v_miles < 2e0 THEN -0.11283433895243675e0
      ELSE -0.10355289322225703e0
    END
    WHEN 2 /* 3 */ THEN CASE
      WHEN v_miles < 2e0 THEN -0.3156778818080685e0
      ELSE -0.357992725222347e0
    END
    WHEN 3 /* 4 */ THEN CASE
      WHEN v_miles < 2e0 THEN 0.12683735479154612e0
      ELSE 0.007046799380852983e0
    END
    ELSE CASE
      WHEN v_miles < 2e0 THEN -0.03252308355095475e0
      ELSE -0.03150560583765759e0
    END
  END AS v_miles_by_payment_effect
FROM cas_step_4
)
SELECT
  in_tpep_pickup_datetime AS "tpep_pickup_datetime",
  in_pulocationid AS "PULocationID",
  CASE WHEN ABS(v_miles) <= 1e308
    AND ABS(v_payment_effect) <= 1e308
    AND ABS(v_miles_effect) <= 1e308
    AND ABS(v_miles_by_payment_effect) <= 1e308
  THEN CAST(1.7685779407381155e0 AS DOUBLE)
    + v_payment_effect
    + v_miles_effect
    + v_miles_by_payment_effect
  END AS prediction
FROM cas_step_5
