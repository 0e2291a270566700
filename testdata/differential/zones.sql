-- The session's time zone, in what is read, computed and shown.
CREATE TABLE visits (id integer PRIMARY KEY, at timestamptz, local timestamp, day date)
INSERT INTO visits VALUES (1, '2024-03-30 23:30', '2024-03-30 23:30', '2024-03-30')
SET TIME ZONE 'Europe/Berlin'
SHOW timezone
INSERT INTO visits VALUES (2, '2024-03-30 23:30', '2024-03-30 23:30', '2024-03-30')
INSERT INTO visits VALUES (3, timestamp '2024-07-01 00:00', timestamptz '2024-06-30 22:00+00', timestamptz '2024-06-30 22:00+00')
INSERT INTO visits SELECT 4, day, at, at FROM visits WHERE id = 1
SELECT * FROM visits
SELECT at FROM visits WHERE id = 2
SELECT id FROM visits WHERE at = '2024-03-30 23:30'
SELECT id FROM visits WHERE at = local
SELECT id FROM visits WHERE at >= date '2024-03-31'
SELECT at::date, at::time, at::text, at + interval '1 day', at + interval '24 hours', date_trunc('day', at), extract(hour FROM at), to_char(at, 'HH24 TZ') FROM visits
SELECT at::date, count(*) FROM visits GROUP BY 1
SELECT max(at), array_agg(at ORDER BY id), to_jsonb(min(at)), 'at ' || min(at) FROM visits
SELECT to_timestamp(0), to_timestamp('2024-01-01', 'YYYY-MM-DD'), make_timestamptz(2024, 1, 1, 0, 0, 0)
SELECT at FROM visits UNION SELECT local FROM visits
UPDATE visits SET at = '2024-10-27 02:30' WHERE id = 4 RETURNING at
BEGIN; SET LOCAL TIME ZONE 'Pacific/Kiritimati'; SELECT current_date = (now() AT TIME ZONE 'Pacific/Kiritimati')::date, localtimestamp::date = current_date
SELECT at FROM visits WHERE id = 2
COMMIT
SET timezone = 'Pacific/Pago_Pago'; SELECT current_date = (now() AT TIME ZONE 'Pacific/Pago_Pago')::date
SET TIME ZONE -7; SELECT at FROM visits WHERE id = 2
SET TIME ZONE 'Nowhere/Land'
SET TIME ZONE 'UTC'; SELECT * FROM visits
SET TIME ZONE 'Asia/Tokyo'
CREATE TABLE fixed (id integer, at timestamptz DEFAULT '2024-01-01 00:00' CHECK (at >= '2024-01-01'), day date DEFAULT '2024-01-01')
CREATE UNIQUE INDEX ON fixed (id) WHERE at >= '2024-01-01 00:00'
CREATE VIEW later AS SELECT id, at >= '2024-01-01' AS a, day >= '2024-01-01' AS b, at - '2023-12-31' AS c, '2024-05-05' AS d, timestamptz '2024-02-02' AS e FROM fixed
INSERT INTO fixed VALUES (1, '2024-01-01', NULL)
INSERT INTO fixed VALUES (1, '2024-01-01', NULL)
INSERT INTO fixed VALUES (1, '2024-01-01', NULL) ON CONFLICT (id) WHERE at >= '2024-01-01 00:00' DO NOTHING
CREATE TABLE listed (id integer, a timestamptz[] DEFAULT '{"2024-01-01 00:00",NULL}', b timestamptz[] DEFAULT ARRAY['2024-01-02', NULL]::timestamptz[], c text[] DEFAULT '{2024-01-03}')
CREATE VIEW among AS SELECT id, at = ANY ('{2024-01-01}') AS a, at <= ALL ('{2024-01-01,2025-01-01}') AS b, '{2024-01-04}'::timestamptz[] AS c, '{{2024-01-05},{NULL}}'::timestamptz[][]::text AS d FROM fixed
SET TIME ZONE 'America/New_York'; INSERT INTO fixed (id) VALUES (2) RETURNING *
INSERT INTO listed (id) VALUES (1) RETURNING *
SELECT * FROM among
SELECT '{{2024-01-01},{2024-07-01}}'::timestamptz[][]::text, ARRAY[ARRAY[timestamp '2024-01-01']]::timestamptz[][]::text
SELECT * FROM later
SELECT * FROM generate_series(timestamptz '2024-03-09', '2024-03-11', '1 day')
SELECT d, count(id) FROM generate_series(date '2023-12-30', date '2024-01-01', interval '1 day') d LEFT JOIN fixed ON date(at) = d GROUP BY d
SELECT d::date FROM generate_series((SELECT min(at) FROM fixed), (SELECT max(at) FROM fixed) + interval '1 day', '1 day'::interval) AS days (d)
SELECT count(*) FROM generate_series(now() - interval '2 hours', now(), '1 hour')
SET TIME ZONE 'UTC'; SELECT * FROM generate_series(timestamp '2024-01-01', timestamp '2024-01-02', interval '12 hours') t
SELECT id, count(*) OVER (ORDER BY at RANGE BETWEEN interval '1 day' PRECEDING AND CURRENT ROW), count(*) OVER w FROM visits WINDOW w AS (ORDER BY day RANGE BETWEEN '1 month' PRECEDING AND CAST('2 days' AS interval) FOLLOWING)
