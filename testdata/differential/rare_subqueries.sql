-- Subqueries of rarer shapes. Rows are compared in order if a statement has a LIMIT anywhere.
CREATE TABLE a (id integer PRIMARY KEY, k integer, v integer)
CREATE TABLE b (id integer PRIMARY KEY, k integer, v integer)
CREATE TABLE edges (parent integer, child integer)
INSERT INTO a VALUES (1, 1, 10), (2, 1, 20), (3, 2, 10), (4, 2, NULL), (5, 3, 0), (6, NULL, 30), (7, NULL, NULL), (8, 4, 40)
INSERT INTO b VALUES (1, 1, 10), (2, 1, 10), (3, 1, 15), (4, 2, 5), (5, 2, NULL), (6, 4, 40), (7, NULL, 30), (8, 6, 60)
INSERT INTO edges VALUES (1, 2), (1, 3), (2, 4), (3, 4), (4, 5), (6, 7), (7, 6)
-- An aggregate of outer columns alone belongs to the outer query.
SELECT (SELECT sum(a.v)) AS total FROM a
SELECT (SELECT max(a.v) FROM b WHERE b.id = 1) AS top FROM a
SELECT k, (SELECT count(*) FROM b WHERE b.v < max(a.v)) AS n FROM a GROUP BY k
SELECT k, (SELECT sum(a.v) + sum(b.v) FROM b WHERE b.k = a.k) AS total FROM a GROUP BY k
SELECT k FROM a GROUP BY k HAVING EXISTS (SELECT 1 FROM b WHERE b.v = min(a.v))
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.v = min(a.v))
SELECT k, (SELECT count(*) FROM b WHERE b.v = a.v) AS n FROM a GROUP BY k
SELECT id, (SELECT count(*) FROM b WHERE b.v = a.v) AS n FROM a GROUP BY id
-- Correlated recursion.
SELECT id, (WITH RECURSIVE below (node) AS (SELECT a.id UNION SELECT child FROM edges JOIN below ON parent = node) SELECT count(*) FROM below) AS n FROM a
SELECT id, (WITH RECURSIVE steps (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM steps WHERE n < a.k) SELECT sum(n) FROM steps) AS total FROM a
SELECT id FROM a WHERE 5 IN (WITH RECURSIVE below (node) AS (SELECT child FROM edges WHERE parent = a.k UNION ALL SELECT child FROM edges JOIN below ON parent = node) SELECT node FROM below)
SELECT a.id, l.n FROM a, LATERAL (WITH RECURSIVE halves (n) AS (SELECT a.v UNION ALL SELECT n / 2 FROM halves WHERE n > 9) SELECT n FROM halves) l
WITH RECURSIVE below (node) AS (SELECT 1 UNION SELECT child FROM edges JOIN below ON parent = node WHERE EXISTS (SELECT 1 FROM b WHERE b.k = child)) SELECT node FROM below
-- In the condition of a full join.
SELECT a.id AS one, b.id AS other FROM a FULL JOIN b ON a.k = b.k AND b.v > (SELECT min(v) FROM b)
SELECT a.id AS one, b.id AS other FROM a FULL JOIN b ON a.k = b.k AND EXISTS (SELECT 1 FROM edges WHERE child = a.id)
SELECT a.id AS one, b.id AS other FROM a FULL JOIN b ON a.k = b.k AND EXISTS (SELECT 1 FROM edges WHERE parent = a.id AND child = b.id)
SELECT a.id AS one, b.id AS other FROM a FULL JOIN b ON b.id = (SELECT max(child) FROM edges WHERE parent = a.id)
-- Rows of several values.
SELECT id FROM a WHERE (k, v) IN (SELECT k, v FROM b)
SELECT id FROM a WHERE (k, v) NOT IN (SELECT k, v FROM b)
SELECT id FROM a WHERE (k, v) NOT IN (SELECT k, v FROM b WHERE k IS NOT NULL)
SELECT id, (k, v) IN (SELECT k, v FROM b) AS found FROM a
SELECT id, (k, v) NOT IN (SELECT k, v FROM b WHERE b.id < a.id) AS absent FROM a
SELECT id FROM a WHERE (k, v) = ANY (SELECT k, max(v) FROM b GROUP BY k)
SELECT id, (k, v) < ALL (SELECT k, v FROM b WHERE k > 1) AS lowest FROM a
SELECT id FROM a WHERE (k, v) = (SELECT k, v FROM b WHERE b.id = a.id)
SELECT id FROM a WHERE (k, v) IN (SELECT k FROM b)
SELECT id FROM a WHERE k IN (SELECT k, v FROM b)
SELECT (SELECT k, v FROM b WHERE id = 1) AS pair
-- ARRAY of a subquery.
SELECT ARRAY(SELECT v FROM b ORDER BY v DESC) AS items
SELECT ARRAY(SELECT v FROM b WHERE false) AS items
SELECT id, ARRAY(SELECT v FROM b WHERE b.k = a.k ORDER BY b.id DESC) AS items FROM a
SELECT id, ARRAY(SELECT DISTINCT v FROM b WHERE b.k <= a.k ORDER BY v LIMIT 2) AS items FROM a ORDER BY id
SELECT id FROM a WHERE v = ANY (ARRAY(SELECT v FROM b WHERE b.k = a.k))
-- Limits that are not constants. NULL means none.
SELECT id, (SELECT sum(id) FROM (SELECT id FROM b ORDER BY id LIMIT a.k) few) AS total FROM a ORDER BY id
SELECT id, (SELECT id FROM b ORDER BY id LIMIT 1 OFFSET a.k) AS next FROM a ORDER BY id
SELECT a.id, l.id AS other FROM a LEFT JOIN LATERAL (SELECT id FROM b WHERE b.k = a.k ORDER BY id LIMIT a.id - 1) l ON true ORDER BY 1, 2
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b LIMIT a.v) ORDER BY id
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b OFFSET a.v)
-- Series that depend on the row.
SELECT id, n FROM a, generate_series(1, a.k) AS series (n)
SELECT id, n FROM a LEFT JOIN LATERAL generate_series(a.id, a.k + 1) AS series (n) ON true
SELECT id, n FROM a CROSS JOIN LATERAL generate_series(a.v, 0, -15) AS series (n)
SELECT id, m, n FROM a, generate_series(1, a.k) AS outer_series (m), generate_series(m, a.k) AS inner_series (n)
SELECT id, (SELECT sum(n) FROM generate_series(1, a.v) AS series (n)) AS total FROM a
-- Other operators above an outer reference.
SELECT a.id, l.k, l.v FROM a, LATERAL (SELECT DISTINCT ON (k) k, v FROM b WHERE b.v <= a.v ORDER BY k, v DESC) l
SELECT a.id, l.v, l.n FROM a, LATERAL (SELECT v, count(*) AS n FROM b WHERE b.k = a.k GROUP BY ROLLUP (v)) l
-- Parts of a statement that do not print as they parse.
SELECT ARRAY(SELECT - -v AS x FROM b ORDER BY X DESC) AS items, ARRAY((SELECT k + 1 FROM b ORDER BY k + 1)) AS others
SELECT id, e FROM a, unnest(ARRAY[a.k, a.v]) e WHERE ROW(k, v) IN (SELECT k, v FROM b)
-- Aggregates that differ only in a subquery, and one in a subquery's own ORDER BY.
SELECT count(*) FILTER (WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k)) AS p, count(*) FILTER (WHERE EXISTS (SELECT 1 FROM b WHERE b.v = a.v)) AS q FROM a
SELECT id, (SELECT b.k FROM b GROUP BY b.k ORDER BY max(b.id) DESC LIMIT 1) AS last FROM b ORDER BY id
-- A volatile value is drawn once for each row.
SELECT count(*) AS n FROM generate_series(1, 200) g (i) WHERE nullif(floor(random() * 2)::integer, 0) NOT IN (SELECT 1 UNION SELECT 2)
CREATE VIEW leftovers AS SELECT k FROM a EXCEPT ALL SELECT k FROM b
SELECT k FROM leftovers
-- The outer query's own USING column has no bearing on a subquery that joins tables with that name.
SELECT id FROM a JOIN b USING (id) WHERE EXISTS (SELECT 1 FROM a x, b y WHERE x.id = a.id AND y.id = x.k)
-- A volatile function in a correlated subquery is called anew for each outer row, even for equal ones.
SELECT count(DISTINCT (SELECT random() + g.i * 0)) AS n FROM (SELECT i % 2 AS i FROM generate_series(1, 200) s (i)) g
SELECT count(DISTINCT (SELECT j FROM generate_series(1, 4) t (j) WHERE j > g.i ORDER BY random() LIMIT 1)) AS n FROM (SELECT i / 1000 + 1 AS i FROM generate_series(1, 200) s (i)) g
SELECT count(*) BETWEEN 100 AND 300 AS half FROM (SELECT i / 1000 + 1 AS i FROM generate_series(1, 400) s (i)) g WHERE EXISTS (SELECT 1 FROM generate_series(1, 3) t (j) WHERE j = g.i AND random() < 0.5)
SELECT count(DISTINCT l.total) AS n FROM (SELECT i / 1000 + 1 AS i FROM generate_series(1, 50) s (i)) g, LATERAL (SELECT sum(random()) AS total FROM generate_series(1, 3) t (j) WHERE j >= g.i) l
SELECT id, (SELECT count(*) FROM b WHERE b.k = a.k AND random() < 2) AS n, (SELECT max(v) FROM b WHERE b.v < a.v AND random() >= 0) AS below FROM a
CREATE SEQUENCE tickets
SELECT count(DISTINCT n) AS n, max(n) AS last FROM (SELECT (SELECT nextval('tickets') WHERE g.i > 0) AS n FROM (SELECT i % 2 AS i FROM generate_series(1, 20) s (i)) g) drawn
-- Outer rows that a second run would not repeat.
SELECT count(*) AS n FROM (SELECT random() AS r FROM generate_series(1, 300)) g WHERE (SELECT count(*) FROM generate_series(0, 9) t (j) WHERE j < g.r * 10) = ceil(g.r * 10) AND (SELECT count(*) FROM generate_series(0, 9) t (j) WHERE j >= g.r * 10) = 10 - ceil(g.r * 10)
SELECT k, (SELECT count(*) FROM b WHERE b.v < s.mean) AS n FROM (SELECT k, avg(v::float8) AS mean FROM a GROUP BY k) s
SELECT k, (SELECT count(*) FROM b WHERE b.k < cardinality(s.items)) AS n FROM (SELECT k, array_agg(v) AS items FROM a GROUP BY k) s
-- A subquery as a count of rows, and as a list of patterns.
SELECT id FROM a ORDER BY v DESC, id LIMIT (SELECT count(*) / 2 FROM a)
SELECT id, v FROM a ORDER BY id LIMIT (SELECT min(k) FROM b) + 1 OFFSET (SELECT id FROM b ORDER BY id LIMIT 1)
SELECT id FROM a ORDER BY id LIMIT (SELECT k FROM b WHERE false)
SELECT id, (SELECT sum(v) FROM (SELECT v FROM b ORDER BY id LIMIT (SELECT count(*) FROM b WHERE b.k = a.k)) head) AS total FROM a ORDER BY id
SELECT id, v::text LIKE ANY (SELECT k::text || '%' FROM b) AS p, v::text NOT ILIKE ANY (SELECT k::text || '%' FROM b WHERE b.id = a.id) AS q FROM a
-- An order that only DISTINCT ON or an OFFSET needs.
SELECT id, (SELECT DISTINCT ON (b.v) b.v FROM b WHERE b.k = a.k AND b.v > 0 ORDER BY b.v DESC LIMIT 1) AS top FROM a ORDER BY id
SELECT k, v, (SELECT count(*) FROM b WHERE b.v < s.v) AS n FROM (SELECT DISTINCT ON (k) k, v FROM a WHERE k > 0 ORDER BY k DESC, v LIMIT 2) s ORDER BY k
SELECT DISTINCT ON (k) k, v FROM a WHERE k > 0 ORDER BY k DESC, v LIMIT (SELECT 2)
SELECT DISTINCT ON (k + 1) id FROM a ORDER BY k + 1 DESC, id DESC LIMIT 3
SELECT sum(v) AS total FROM (SELECT v FROM a ORDER BY id DESC OFFSET 6) s
SELECT sum(v) AS total FROM (SELECT v FROM a ORDER BY id DESC LIMIT NULL OFFSET 6) s
SELECT id, (SELECT count(*) FROM b WHERE b.v < s.v) AS n FROM (SELECT id, v FROM a ORDER BY id DESC OFFSET 6) s
SELECT id, (SELECT sum(v) FROM (SELECT v FROM b WHERE b.k = a.k ORDER BY b.id DESC OFFSET 1) s) AS total FROM a
-- Peers stay peers when the outer query is read again.
SELECT id, first, (SELECT count(*) FROM b WHERE b.k < s.first) AS n FROM (SELECT id, first_value(k) OVER (ORDER BY k GROUPS BETWEEN 1 PRECEDING AND CURRENT ROW) AS first FROM a) s
-- NULLs in what was declared to have none.
SELECT id, (SELECT count(*) FROM b WHERE b.id NOT IN (SELECT a.id)) AS n FROM a GROUP BY ROLLUP (id)
SELECT s.id, (SELECT count(*) FROM b WHERE s.other NOT IN (SELECT id FROM a)) AS n FROM (SELECT id, (SELECT b.id FROM b WHERE b.id = a.id + 99) AS other FROM a) s
SELECT (SELECT abs(1) FROM b WHERE v > 99 LIMIT 1) IS NULL AS unknown, (SELECT upper('a') FROM b WHERE v > 99 LIMIT 1) AS letter
SELECT count(*) AS n FROM a WHERE (SELECT b.id FROM edges LEFT JOIN b ON b.id = child WHERE b.v > 99 LIMIT 1) IS NULL
-- The extremes of floats.
CREATE TABLE floats (id integer PRIMARY KEY, k integer, d double precision, r real)
INSERT INTO floats VALUES (1, 1, 'NaN', 'NaN'), (2, 1, 1, 1), (3, 2, 1, 1), (4, 2, 'NaN', 'NaN'), (5, 3, 'Infinity', 'Infinity'), (6, 4, '-Infinity', '-Infinity'), (7, 5, NULL, NULL), (8, 6, 'NaN', 'NaN')
SELECT k, min(d) AS a, max(d) AS b, min(r) AS c, max(r) AS d, max(d) FILTER (WHERE id <> 4) AS e FROM floats GROUP BY k
SELECT id, d >= ALL (SELECT d FROM floats o WHERE o.id = f.id) AS x, d < ANY (SELECT d FROM floats o WHERE o.id < f.id) AS y FROM floats f
-- A WITH query calls a volatile function once, however often it is used.
WITH drawn AS (SELECT id, random() AS r FROM a) SELECT count(*) AS n FROM drawn x JOIN drawn y ON x.r = y.r
WITH drawn AS (SELECT random() AS r) SELECT count(DISTINCT (SELECT r FROM drawn WHERE a.id > 0)) AS n FROM a
WITH drawn AS (SELECT random() AS r), again AS (SELECT r FROM drawn) SELECT count(*) AS n FROM (SELECT r FROM again UNION SELECT r FROM again UNION SELECT r FROM drawn) s
-- Inner tables that have an outer one's name.
SELECT id, (WITH own AS (SELECT a.v) SELECT count(*) FROM a AS inner_a WHERE inner_a.id * 10 < (SELECT v FROM own)) AS n FROM a
SELECT id, (SELECT count(*) FROM a, LATERAL (SELECT a.v) s WHERE s.v > 10) AS n FROM a
