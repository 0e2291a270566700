-- Names of columns, padding, comments, and rarer ways to compare.
CREATE TABLE codes (id integer PRIMARY KEY, code char(5) UNIQUE, n integer)
INSERT INTO codes VALUES (1, 'ab', 6), (2, 'abc  ', NULL)
SELECT id FROM codes WHERE code = 'ab   '
SELECT id FROM codes WHERE code IN ('abc ', 'x') OR 'ab ' >= code
SELECT code = 'ab ', code::text = 'ab ', 'a'::char(3) = 'a ' FROM codes
UPDATE codes SET n = 5 WHERE code = 'ab  '
SELECT s.count, s.max FROM (SELECT count(*), max(n) FROM codes) s
WITH s AS (SELECT sum(n), id FROM codes GROUP BY id HAVING sum(n) > 0) SELECT sum, id FROM s
SELECT * FROM (SELECT id, id, n + 1, n + 1 FROM codes) s
SELECT a, n FROM (SELECT id, n FROM codes) s (a)
SELECT row_number FROM (SELECT *, row_number() OVER (ORDER BY id) FROM codes) s
CREATE TABLE totals AS SELECT count(*), max(n)::text, 1 AS one FROM codes
SELECT count, max, pg_typeof(one)::text FROM totals
CREATE VIEW sums AS SELECT sum(n), n::text FROM codes GROUP BY n HAVING n > 0
SELECT sum, n FROM sums
CREATE VIEW twice AS SELECT id, id FROM codes
CREATE TABLE twice AS SELECT count(*), count(n) FROM codes
SELECT n # 3, n BETWEEN SYMMETRIC 9 AND 1, n NOT BETWEEN SYMMETRIC 9 AND 6 AND true FROM codes
SELECT (date '2024-01-01', date '2024-02-01') OVERLAPS (date '2024-02-01', date '2024-03-01'), (date '2024-02-01', date '2024-01-01') OVERLAPS (date '2024-01-31', interval '1 day')
SELECT (time '10:00', time '10:00') OVERLAPS (time '10:00', time '11:00'), (NULL::date, date '2024-01-05') OVERLAPS (date '2024-01-01', date '2024-02-01'), (NULL::date, date '2024-03-05') OVERLAPS (date '2024-01-01', date '2024-02-01')
SELECT n > ANY('{1,NULL}'), n < ALL(ARRAY[6, 7]), n <> ANY('{}'), n = ALL('{}'), n >= ALL(ARRAY[1, NULL]) FROM codes
SELECT id FROM codes WHERE code::text LIKE ANY(ARRAY['x%', '%c']) OR code::text ILIKE ALL('{A%,%B}')
SELECT id, n > ANY(string_to_array('1,9', ',')::int[]), code::text NOT LIKE ALL(string_to_array('x%,%c', ',')) FROM codes
COMMENT ON TABLE codes IS 'It''s a table'; COMMENT ON COLUMN codes.n IS 'a number'; COMMENT ON INDEX codes_pkey IS 'the key'
COMMENT ON VIEW sums IS 'a view'; COMMENT ON COLUMN sums.sum IS 'a sum'
COMMENT ON VIEW codes IS 'x'
COMMENT ON COLUMN codes.nothing IS 'x'
COMMENT ON TABLE nothing IS 'x'
ALTER TABLE codes RENAME TO keys
SELECT obj_description('keys'::regclass, 'pg_class'), col_description('keys'::regclass, 3), obj_description('codes_pkey'::regclass), col_description('sums'::regclass, 1)
COMMENT ON COLUMN keys.n IS NULL
SELECT relname, objsubid, description FROM pg_description JOIN pg_class c ON c.oid = objoid WHERE relname IN ('keys', 'sums', 'codes_pkey')
DROP TABLE keys CASCADE; CREATE TABLE keys (id integer); SELECT obj_description('keys'::regclass)
CREATE TABLE carts (id integer, items jsonb, amount numeric)
INSERT INTO carts VALUES (1, '[{"a": 2}, {"a": 1}]', 1.5), (2, '[]', 7)
SELECT e->>'a', e, e.value FROM jsonb_array_elements('[{"a": 2}, {"a": 1}]') e ORDER BY e->>'a'
SELECT id, jsonb_agg(e ORDER BY e->>'a') FROM carts, jsonb_array_elements(items) e GROUP BY id
SELECT id FROM carts WHERE EXISTS (SELECT 1 FROM jsonb_array_elements(items) AS item WHERE item->>'a' = '1')
SELECT items, value FROM carts CROSS JOIN LATERAL jsonb_array_elements(items) items
SELECT tag, count(*) FROM jsonb_array_elements_text('["x", "y", "x"]') tag GROUP BY tag ORDER BY tag
SELECT amount % 2, date('2024-02-03'), date(timestamp '2024-02-03 10:00') FROM carts
CREATE SEQUENCE tickets
SELECT count(*) FROM (SELECT nextval('tickets') FROM carts) s
WITH s AS (SELECT nextval('tickets')) SELECT 1 FROM s
SELECT nextval('tickets')
CREATE VIEW drawn AS WITH r AS (SELECT 1 + 0 * random() AS n) SELECT a.n + b.n AS n FROM r a, r b
WITH r AS (SELECT 5 + 0 * random() AS n) SELECT a.n + b.n, drawn.n FROM r a, r b, drawn
SELECT e FROM jsonb_array_elements_text('["1", "3"]') e WHERE EXISTS (SELECT 1 FROM carts WHERE id = e::integer)
