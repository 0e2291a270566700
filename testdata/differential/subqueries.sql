-- Subqueries of each kind, in each place. Rows are compared in order if a statement has a LIMIT anywhere.
CREATE TABLE students (id integer PRIMARY KEY, name text NOT NULL, grade integer)
CREATE TABLE courses (id integer PRIMARY KEY, title text NOT NULL, grade integer)
CREATE TABLE took (student integer, course integer, mark integer)
INSERT INTO students VALUES (1, 'Ada', 1), (2, 'Bo', 1), (3, 'Cy', 2), (4, 'Di', NULL), (5, 'Ed', 3)
INSERT INTO courses VALUES (10, 'algebra', 1), (11, 'botany', 1), (12, 'chemistry', 2)
INSERT INTO took VALUES (1, 10, 90), (1, 11, 70), (1, 12, NULL), (2, 10, 40), (2, 10, 65), (2, 11, 70), (3, 12, 55), (NULL, 12, 80), (5, NULL, 30)
CREATE TABLE a (id integer PRIMARY KEY, k integer, v integer)
CREATE TABLE b (id integer PRIMARY KEY, k integer, v integer)
CREATE TABLE twins (k integer, v integer)
CREATE TABLE vacant (k integer, v integer)
INSERT INTO a VALUES (1, 1, 10), (2, 1, 20), (3, 2, 10), (4, 2, NULL), (5, 3, 0), (6, NULL, 30), (7, NULL, NULL), (8, 4, 40), (9, 5, 1)
INSERT INTO b VALUES (1, 1, 10), (2, 1, 10), (3, 1, 15), (4, 2, 5), (5, 2, NULL), (6, 4, 40), (7, NULL, 30), (8, 5, NULL), (9, 6, 60)
INSERT INTO twins VALUES (1, 10), (1, 10), (1, 10), (2, NULL), (2, NULL), (3, 7), (NULL, NULL), (NULL, NULL)
-- References two and three levels up.
SELECT name FROM students s WHERE NOT EXISTS (SELECT 1 FROM courses c WHERE NOT EXISTS (SELECT 1 FROM took t WHERE t.student = s.id AND t.course = c.id))
SELECT name FROM students s WHERE NOT EXISTS (SELECT 1 FROM courses c WHERE c.grade = s.grade AND NOT EXISTS (SELECT 1 FROM took t WHERE t.student = s.id AND t.course = c.id))
SELECT name FROM students s WHERE NOT EXISTS (SELECT 1 FROM courses c WHERE c.id NOT IN (SELECT course FROM took WHERE student = s.id))
SELECT name FROM students s WHERE NOT EXISTS (SELECT id FROM courses EXCEPT SELECT course FROM took WHERE student = s.id)
SELECT name FROM students s WHERE (SELECT count(DISTINCT course) FROM took WHERE student = s.id) = (SELECT count(*) FROM courses)
SELECT name FROM students s WHERE NOT EXISTS (SELECT 1 FROM vacant c WHERE NOT EXISTS (SELECT 1 FROM took t WHERE t.student = s.id AND t.course = c.k))
SELECT name, (SELECT count(*) FROM courses c WHERE (SELECT max(mark) FROM took t WHERE t.student = s.id AND t.course = c.id) >= 60) AS passed FROM students s
SELECT name FROM students s WHERE EXISTS (SELECT 1 FROM courses c WHERE EXISTS (SELECT 1 FROM took t WHERE t.course = c.id AND t.mark > ALL (SELECT mark FROM took own WHERE own.student = s.id AND own.course = c.id) AND c.grade = s.grade))
SELECT id, (SELECT (SELECT (SELECT a.v + 1))) AS deep FROM a
SELECT id, (SELECT sum((SELECT count(*) FROM twins t WHERE t.k = a.k AND t.v <= b.v)) FROM b) AS total FROM a
SELECT id FROM a WHERE v IN (SELECT v FROM b WHERE k IN (SELECT k FROM twins t WHERE t.v = a.v))
-- Aggregates over no rows.
SELECT id, (SELECT count(*) FROM b WHERE b.k = a.k) AS n FROM a
SELECT id FROM a WHERE v = (SELECT count(*) FROM b WHERE b.k = a.k)
SELECT id FROM a WHERE (SELECT count(v) FROM b WHERE b.k = a.k) = 0
SELECT id, (SELECT count(*) + 1 FROM b WHERE b.k = a.k) AS n, (SELECT coalesce(sum(v), -1) FROM b WHERE b.k = a.k) AS total FROM a
SELECT id, (SELECT max(v) IS NULL FROM b WHERE b.k = a.k) AS lacks FROM a
SELECT id, (SELECT count(*) FROM b WHERE b.k = a.k GROUP BY b.k) AS n FROM a
SELECT id, (SELECT count(*) FROM b WHERE b.k = a.k HAVING count(*) < 2) AS n FROM a
SELECT id, (SELECT count(*) FROM b WHERE b.k = a.k HAVING count(*) > 1) AS n FROM a
SELECT id, (SELECT 7 FROM b WHERE b.id = a.k + 5) AS seven FROM a
SELECT id, (SELECT coalesce(v, -1) FROM b WHERE b.id = a.k + 4) AS v FROM a
SELECT id, (SELECT count(*) FROM (SELECT max(v) AS top FROM b WHERE b.k = a.k) m) AS n FROM a
SELECT id, (SELECT sum(n) FROM (SELECT count(*) AS n FROM b WHERE b.k = a.k GROUP BY v) g) AS n FROM a
SELECT id FROM a WHERE 0 IN (SELECT count(*) FROM b WHERE b.k = a.k)
SELECT id FROM a WHERE EXISTS (SELECT min(v) FROM b WHERE b.k = a.k)
SELECT id FROM a WHERE NOT EXISTS (SELECT count(*) FROM b WHERE b.k = a.k HAVING count(*) = 0)
SELECT k, v, (SELECT count(*) FROM b WHERE b.k = twins.k) AS n FROM twins
SELECT id, (SELECT 100 / count(*) FROM b WHERE b.k = a.k) AS part FROM (SELECT * FROM a WHERE k IN (1, 2)) a
-- Correlation by more than equality.
SELECT id, (SELECT sum(v) FROM b WHERE b.k < a.k) AS total FROM a
SELECT id, (SELECT count(*) FROM b WHERE b.k = a.k AND b.v <> a.v) AS n FROM a
SELECT id, (SELECT count(*) FROM b WHERE b.k = a.k OR b.v = a.v) AS n FROM a
SELECT id, (SELECT count(*) FROM b WHERE b.k IS NOT DISTINCT FROM a.k) AS n FROM a
SELECT id, (SELECT count(*) FROM b WHERE a.k IS NULL) AS n FROM a
SELECT id, (SELECT min(v) FROM b WHERE b.k + a.k = 6) AS low FROM a
SELECT id, (SELECT count(*) FROM b WHERE b.k = coalesce(a.k, 1)) AS n FROM a
SELECT id, (SELECT count(*) FROM b WHERE b.k = a.k AND b.k = a.id) AS n FROM a
SELECT id, (SELECT count(*) FROM b WHERE b.v BETWEEN a.k AND a.v) AS n FROM a
SELECT k, v, (SELECT sum(b.v) FROM b WHERE b.k >= twins.k) AS total FROM twins
-- NULLs in IN, NOT IN, ANY and ALL.
SELECT id FROM a WHERE v IN (SELECT v FROM b)
SELECT id FROM a WHERE v NOT IN (SELECT v FROM b)
SELECT id FROM a WHERE v NOT IN (SELECT v FROM b WHERE v IS NOT NULL)
SELECT id FROM a WHERE id NOT IN (SELECT k FROM b)
SELECT id FROM a WHERE v NOT IN (SELECT id FROM b)
SELECT id FROM a WHERE v NOT IN (SELECT v FROM b WHERE b.k = a.k)
SELECT id FROM a WHERE v NOT IN (SELECT v FROM b WHERE b.k > a.k)
SELECT id FROM a WHERE NOT (v IN (SELECT v FROM b WHERE b.k = a.k))
SELECT id FROM a WHERE id = 1 OR v NOT IN (SELECT v FROM b)
SELECT id FROM a WHERE id = 1 OR v NOT IN (SELECT v FROM b WHERE b.k = a.k)
SELECT id FROM a WHERE (v IN (SELECT v FROM b WHERE b.k = a.k)) IS NULL
SELECT id FROM a WHERE (v IN (SELECT v FROM b)) IS NOT TRUE
SELECT id FROM a WHERE a.id NOT IN (SELECT b.id FROM twins LEFT JOIN b ON b.id = twins.k)
SELECT id, v IN (SELECT v FROM b) AS found, v NOT IN (SELECT v FROM b WHERE v > 0) AS absent FROM a
SELECT id, v IN (SELECT v FROM b WHERE b.k = a.k) AS found, v NOT IN (SELECT v FROM b WHERE b.k <> a.k) AS absent FROM a
SELECT id, 10 IN (SELECT v FROM b WHERE b.k = a.k) AS found FROM a
SELECT id, v = ANY (SELECT v FROM b WHERE b.k = a.k) AS eq, v <> ANY (SELECT v FROM b WHERE b.k = a.k) AS ne, v < ANY (SELECT v FROM b WHERE b.k = a.k) AS lt, v >= SOME (SELECT v FROM b WHERE b.k = a.k) AS ge FROM a
SELECT id, v = ALL (SELECT v FROM b WHERE b.k = a.k) AS eq, v <> ALL (SELECT v FROM b WHERE b.k = a.k) AS ne, v > ALL (SELECT v FROM b WHERE b.k = a.k) AS gt, v <= ALL (SELECT v FROM b WHERE b.k = a.k) AS le FROM a
SELECT id, v > ANY (SELECT v FROM b) AS some_less, v > ALL (SELECT v FROM b) AS all_less, v = ALL (SELECT v FROM twins WHERE k = 1) AS all_same FROM a
SELECT id FROM a WHERE v >= ALL (SELECT v FROM b WHERE b.k = a.k)
SELECT id FROM a WHERE NOT (v < ANY (SELECT v FROM b WHERE b.k = a.k))
SELECT id FROM a WHERE v IN (SELECT v / 2.0 FROM b) OR k::bigint NOT IN (SELECT id::smallint FROM b WHERE id > 2)
SELECT name FROM students WHERE name > ALL (SELECT name FROM students other WHERE other.grade = students.grade AND other.id <> students.id)
SELECT NULL::integer IN (SELECT v FROM b) AS found, NULL::integer NOT IN (SELECT id FROM b) AS absent, 1 IN (SELECT NULL::integer) AS unknown
-- Empty subqueries and empty outer queries.
SELECT id, v IN (SELECT v FROM vacant) AS found, v NOT IN (SELECT v FROM vacant) AS absent, v > ANY (SELECT v FROM vacant) AS some_less, v > ALL (SELECT v FROM vacant) AS all_less FROM a
SELECT id, EXISTS (SELECT 1 FROM vacant) AS found, (SELECT v FROM vacant) AS v, (SELECT count(*) FROM vacant WHERE vacant.k = a.k) AS n FROM a
SELECT id FROM a WHERE v NOT IN (SELECT v FROM vacant)
SELECT id FROM a WHERE v NOT IN (SELECT v FROM b WHERE false)
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k LIMIT 0) ORDER BY id
SELECT id, (SELECT count(*) FROM b WHERE b.k = a.k AND 1 = 0) AS n FROM a
SELECT count(*) AS n, (SELECT max(v) FROM b) AS top FROM vacant WHERE k IN (SELECT k FROM b WHERE b.v = vacant.v)
-- A second row is an error, but only where the value is needed.
SELECT (SELECT v FROM b) AS v
SELECT id FROM a WHERE v = (SELECT v FROM b WHERE k = 1)
SELECT id, (SELECT v FROM b WHERE b.k = a.k) AS v FROM a
SELECT id, (SELECT v FROM twins t WHERE t.k = a.k) AS v FROM a WHERE id = 1
SELECT id, (SELECT v FROM twins t WHERE t.k = a.k) AS v FROM a WHERE id = 3
SELECT id, (SELECT count(*) FROM b WHERE b.k = a.k GROUP BY b.v) AS n FROM a
SELECT id, (SELECT v FROM b WHERE b.k > a.k) AS v FROM a
SELECT id, (SELECT v FROM b WHERE b.k = a.k ORDER BY v LIMIT 2) AS v FROM a ORDER BY id
SELECT id, (SELECT a.k UNION ALL SELECT a.v) AS v FROM a
SELECT id, (SELECT v FROM b WHERE b.k = a.k) AS v FROM a WHERE k > 2 OR k IS NULL
SELECT id, (SELECT v FROM b WHERE b.k > a.k) AS v FROM a WHERE k = 5
SELECT id, (SELECT DISTINCT v FROM twins t WHERE t.k = a.k) AS v FROM a
SELECT a.id, (SELECT v FROM b WHERE b.k = a.k) AS v FROM a JOIN students s ON s.grade = a.k AND s.name = 'Ed'
SELECT k, (SELECT v FROM b WHERE b.k = vacant.k) AS v FROM vacant
SELECT k, (SELECT v FROM b) AS v FROM vacant
SELECT id, (SELECT v FROM b) AS v FROM a WHERE v > 1000
SELECT id, CASE WHEN k > 2 THEN (SELECT v FROM b WHERE b.k = a.k) ELSE -1 END AS v FROM a
SELECT id, CASE WHEN k <= 2 THEN -1 ELSE (SELECT v FROM b WHERE b.k = a.k) END AS v FROM a
SELECT id, CASE WHEN k <= 2 THEN -1 WHEN (SELECT v FROM b WHERE b.k = a.k) > 0 THEN 1 ELSE 0 END AS v FROM a
SELECT id, CASE WHEN k > 1 THEN (SELECT v FROM b WHERE b.k = a.k) END AS v FROM a
SELECT id, CASE WHEN id > 100 THEN (SELECT v FROM b) ELSE 0 END AS v FROM a
SELECT id, coalesce(k, (SELECT v FROM b WHERE b.k IS NOT DISTINCT FROM a.k)) AS v FROM a
SELECT id, CASE WHEN v <> 0 THEN (SELECT max(b.v / a.v) FROM b) END AS ratio FROM a
-- EXISTS and IN outside WHERE, and under OR.
SELECT id, EXISTS (SELECT 1 FROM b WHERE b.k = a.k) AS found, NOT EXISTS (SELECT 1 FROM b WHERE b.v > a.v) AS highest FROM a
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k AND b.v > a.v) OR NOT EXISTS (SELECT 1 FROM twins t WHERE t.k = a.k)
SELECT id FROM a WHERE v > 20 OR (SELECT count(*) FROM b WHERE b.k = a.k) > 2
SELECT id FROM a WHERE CASE WHEN k IN (SELECT k FROM twins) THEN v > 0 ELSE EXISTS (SELECT 1 FROM b WHERE b.v = a.v) END
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k) = EXISTS (SELECT 1 FROM b WHERE b.v = a.v)
SELECT id FROM a WHERE (SELECT max(v) FROM b WHERE b.k = a.k) IN (SELECT v FROM a other WHERE other.id >= a.id)
SELECT id FROM a WHERE v IN (0, (SELECT min(v) FROM b WHERE b.k = a.k))
SELECT k, sum(v) AS total FROM a GROUP BY k HAVING sum(v) > (SELECT min(v) FROM b WHERE b.k = a.k)
SELECT k FROM a GROUP BY k HAVING count(*) IN (SELECT count(*) FROM b WHERE b.k = a.k) OR NOT EXISTS (SELECT 1 FROM b WHERE b.k = a.k)
SELECT k, count(*) AS own, (SELECT count(*) FROM b WHERE b.k = a.k) AS other FROM a GROUP BY k
SELECT (SELECT count(*) FROM b WHERE b.k = a.k) AS matches, count(*) AS n FROM a GROUP BY 1
SELECT id FROM a ORDER BY (SELECT sum(v) FROM b WHERE b.k = a.k) DESC NULLS LAST, id LIMIT 6
SELECT id FROM a ORDER BY EXISTS (SELECT 1 FROM b WHERE b.v = a.v), id DESC LIMIT 6
SELECT k, sum((SELECT count(*) FROM b WHERE b.v >= a.v)) AS total, count(*) FILTER (WHERE v IN (SELECT v FROM b WHERE b.k = a.k)) AS n FROM a GROUP BY k
SELECT id, rank() OVER (ORDER BY (SELECT count(*) FROM b WHERE b.k = a.k)) AS place FROM a
SELECT DISTINCT (SELECT max(v) FROM b WHERE b.k = a.k) AS top FROM a
SELECT * FROM (VALUES (1, (SELECT max(v) FROM b)), (2, (SELECT v FROM vacant))) AS pairs (n, v)
SELECT a.id AS one, b.id AS other FROM a JOIN b ON b.k = a.k AND b.v = (SELECT max(v) FROM b best WHERE best.k = a.k)
SELECT a.id AS one, b.id AS other FROM a LEFT JOIN b ON b.id = (SELECT min(id) FROM b low WHERE low.k = a.k)
SELECT a.id AS one, b.id AS other FROM a LEFT JOIN b ON b.k = a.k AND EXISTS (SELECT 1 FROM twins t WHERE t.k = a.k AND t.v = b.v)
SELECT a.id AS one, b.id AS other FROM a LEFT JOIN b ON b.k = a.k AND a.v NOT IN (SELECT v FROM twins t WHERE t.k = b.k)
SELECT a.id AS one, b.id AS other FROM a RIGHT JOIN b ON b.k = a.k AND b.v IN (SELECT v FROM twins)
SELECT a.id AS one, b.id AS other, (SELECT count(*) FROM twins t WHERE t.k = b.k OR b.id IS NULL) AS n FROM a LEFT JOIN b ON b.v = a.v
-- Outer references beneath other operators.
SELECT id, (SELECT a.v + b.v FROM b WHERE b.id = a.k) AS total FROM a
SELECT id, (SELECT sum(b.v * a.k) FROM b) AS total, (SELECT max(b.v) - a.v FROM b) AS gap FROM a
SELECT id, (SELECT count(*) FILTER (WHERE b.v > a.v) FROM b) AS n FROM a
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b GROUP BY k HAVING max(b.v) = a.v)
SELECT id, (SELECT count(*) FROM (SELECT 1 AS one FROM b GROUP BY b.v > a.v) g) AS n FROM a
SELECT id, (SELECT count(*) FROM (SELECT DISTINCT v FROM b WHERE b.k <= a.k) d) AS n FROM a
SELECT id, (SELECT v FROM b WHERE b.k = a.k ORDER BY v DESC LIMIT 1) AS top FROM a ORDER BY id
SELECT id, (SELECT v FROM b WHERE b.k >= a.k ORDER BY v NULLS FIRST LIMIT 1 OFFSET 2) AS third FROM a ORDER BY id
SELECT id, (SELECT b.id FROM b ORDER BY abs(b.v - a.v), b.id LIMIT 1) AS nearest FROM a ORDER BY id
SELECT id FROM a WHERE v IN (SELECT v FROM b WHERE b.k <= a.k ORDER BY v LIMIT 2) ORDER BY id
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k OFFSET 1)
SELECT id FROM a WHERE NOT EXISTS (SELECT 1 FROM b WHERE b.k = a.k LIMIT 1 OFFSET 2) ORDER BY id
SELECT id FROM a WHERE EXISTS (SELECT DISTINCT v FROM twins t WHERE t.k = a.k OFFSET 1)
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM (SELECT k FROM b ORDER BY id LIMIT 4) few WHERE few.k = a.k) ORDER BY id
SELECT k, v, (SELECT sum(v) FROM (SELECT v FROM b WHERE b.k = twins.k ORDER BY id LIMIT 2) few) AS total FROM twins ORDER BY k, v
SELECT id, (SELECT max(place) FROM (SELECT rank() OVER (ORDER BY v) AS place FROM b WHERE b.k = a.k) ranked) AS last FROM a
SELECT id, (SELECT max(total) FROM (SELECT sum(b.v + a.k) OVER (PARTITION BY b.v > a.v) AS total FROM b) sums) AS top FROM a
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM (SELECT k, row_number() OVER (ORDER BY id) AS place FROM b) numbered WHERE numbered.k = a.k AND place > 3)
SELECT id FROM a WHERE v IN (SELECT v FROM b WHERE b.k = a.k UNION SELECT k FROM twins t WHERE t.k < a.k)
SELECT id, (SELECT count(*) FROM (SELECT v FROM b WHERE b.k = a.k UNION ALL SELECT v FROM twins) u) AS n FROM a
SELECT id, (SELECT count(*) FROM (SELECT v FROM twins t WHERE t.k = a.k INTERSECT ALL SELECT v FROM b) u) AS n FROM a
SELECT id, (SELECT count(*) FROM (SELECT v FROM twins EXCEPT ALL SELECT v FROM b WHERE b.k = a.k) u) AS n FROM a
SELECT id, (SELECT count(t.k) * 100 + count(*) FROM b LEFT JOIN twins t ON t.k = b.k AND t.v = a.v) AS n FROM a
SELECT id, (SELECT count(t.k) * 100 + count(*) FROM b LEFT JOIN (SELECT k FROM twins WHERE k = a.k) t ON t.k = b.k) AS n FROM a
SELECT id, (SELECT count(t.copied) FROM b LEFT JOIN (SELECT k, a.v AS copied FROM twins) t ON t.k = b.k) AS n FROM a
SELECT id, (SELECT count(*) FROM (SELECT k FROM b WHERE b.v = a.v) x FULL JOIN (SELECT k FROM twins WHERE k <= a.k) y ON x.k = y.k) AS n FROM a
SELECT id, (SELECT count(*) FROM (SELECT k FROM b WHERE b.v = a.v) x RIGHT JOIN twins t ON x.k = t.k) AS n FROM a
SELECT id, (WITH own AS (SELECT v FROM b WHERE b.k = a.k) SELECT count(*) FROM own x JOIN own y ON x.v <= y.v) AS n FROM a
WITH totals AS (SELECT k, sum(v) AS total FROM b GROUP BY k) SELECT k FROM totals t WHERE total > (SELECT min(total) FROM totals other WHERE other.k < t.k)
-- The nearest query that has a name gives it its meaning.
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM a WHERE a.v = 40)
SELECT id FROM a x WHERE EXISTS (SELECT 1 FROM b x WHERE x.k = 6)
SELECT id FROM a WHERE v > (SELECT min(v) FROM a inner_a WHERE inner_a.k = a.k)
SELECT id FROM a x WHERE v = (SELECT max(v) FROM a WHERE k = x.k)
SELECT id FROM a x WHERE EXISTS (SELECT 1 FROM b y WHERE y.k = x.k AND EXISTS (SELECT 1 FROM twins x WHERE x.v = y.v))
SELECT id FROM a x WHERE EXISTS (SELECT 1 FROM b x WHERE x.id < 5 AND EXISTS (SELECT 1 FROM twins t WHERE t.k = x.k AND t.v = x.v))
SELECT id FROM a x WHERE EXISTS (SELECT 1 FROM (SELECT v FROM b WHERE b.k = x.k) x WHERE x.v > 10)
SELECT id FROM a WHERE k IN (SELECT k FROM a WHERE v IN (SELECT v FROM a WHERE a.id > 2))
SELECT id FROM a WHERE id IN (SELECT id FROM twins WHERE k = 3)
SELECT id, (SELECT count(*) FROM twins WHERE k = id) AS n FROM a
SELECT name FROM students WHERE EXISTS (SELECT 1 FROM courses WHERE EXISTS (SELECT 1 FROM took WHERE course = id AND name < 'C' AND grade = 2))
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.missing)
-- LATERAL.
SELECT a.id, l.v FROM a, LATERAL (SELECT v FROM b WHERE b.k = a.k) l
SELECT a.id, l.n, l.top FROM a CROSS JOIN LATERAL (SELECT count(*) AS n, max(v) AS top FROM b WHERE b.k < a.k) l
SELECT a.id, l.n FROM a LEFT JOIN LATERAL (SELECT count(*) AS n FROM b WHERE b.k = a.k) l ON l.n < 2
SELECT a.id, l.v, l.n FROM a LEFT JOIN LATERAL (SELECT v, count(*) AS n FROM b WHERE b.k = a.k GROUP BY v) l ON true
SELECT a.id, l.one, l.copied FROM a LEFT JOIN LATERAL (SELECT 1 AS one, a.v AS copied FROM b WHERE b.v = a.v) l ON true
SELECT a.id, l.v FROM a JOIN LATERAL (SELECT v FROM b WHERE b.k >= a.k ORDER BY v LIMIT 2) l ON l.v > a.v ORDER BY 1, 2
SELECT t.k, l.v FROM twins t LEFT JOIN LATERAL (SELECT v FROM b WHERE b.k = t.k ORDER BY v DESC LIMIT 2) l ON true ORDER BY 1, 2
SELECT a.id, x.twice, y.more FROM a, LATERAL (SELECT a.v * 2 AS twice) x, LATERAL (SELECT x.twice + a.k AS more) y
SELECT a.id, l.v FROM a LEFT JOIN LATERAL (SELECT a.v AS v WHERE a.k > 1) l ON true
SELECT a.id, l.v FROM a, LATERAL (SELECT a.k AS v UNION SELECT a.id) l
SELECT a.id, l.n FROM a, LATERAL (SELECT m.n FROM b, LATERAL (SELECT count(*) AS n FROM twins t WHERE t.k = a.k AND t.v = b.v) m WHERE b.k = a.k) l
SELECT a.id FROM a WHERE EXISTS (SELECT 1 FROM b, LATERAL (SELECT b.v - a.v AS gap) l WHERE l.gap = 5)
SELECT a.id, l.label, l.n FROM a, LATERAL (VALUES ('k', a.k), ('v', a.v)) AS l (label, n)
SELECT a.id, l.n FROM a LEFT JOIN LATERAL (VALUES (a.k), (a.v), (3)) AS l (n) ON l.n > 10
SELECT id, (SELECT max(n) FROM (VALUES (a.k), (a.v)) AS l (n)) AS top FROM a
CREATE TABLE lists (id integer PRIMARY KEY, items integer[])
INSERT INTO lists VALUES (1, '{1,2,2}'), (2, '{}'), (3, NULL), (4, '{4,NULL}'), (5, '{1,2,2}')
SELECT id, item FROM lists, unnest(items) AS u (item)
SELECT id, item FROM lists CROSS JOIN LATERAL unnest(lists.items) AS u (item) WHERE item > 1
SELECT id, item FROM lists LEFT JOIN LATERAL unnest(lists.items) AS u (item) ON true
SELECT id, n FROM a, LATERAL unnest(ARRAY[a.k, a.v]) AS u (n)
SELECT id, (SELECT sum(item) FROM unnest(lists.items) AS u (item)) AS total FROM lists
SELECT id FROM lists WHERE EXISTS (SELECT 1 FROM unnest(lists.items) AS u (item) JOIN b ON b.k = u.item WHERE b.v = 40)
-- In views and in writes.
CREATE VIEW finishers AS SELECT id, name FROM students s WHERE NOT EXISTS (SELECT 1 FROM courses c WHERE NOT EXISTS (SELECT 1 FROM took t WHERE t.student = s.id AND t.course = c.id))
CREATE VIEW tallies AS SELECT id, k, (SELECT count(*) FROM b WHERE b.k = a.k) AS n FROM a
SELECT * FROM finishers
SELECT x.id AS one, y.id AS other FROM tallies x JOIN tallies y ON x.n = y.n AND x.id < y.id
SELECT id FROM a WHERE EXISTS (SELECT 1 FROM tallies WHERE tallies.id = a.id + 1 AND tallies.n = 0)
SELECT id FROM students s WHERE id NOT IN (SELECT id FROM finishers f WHERE f.name <= s.name)
INSERT INTO took SELECT s.id, c.id, (SELECT min(mark) FROM took t WHERE t.course = c.id) FROM students s, courses c WHERE s.id < 4 AND NOT EXISTS (SELECT 1 FROM took t WHERE t.student = s.id AND t.course = c.id) RETURNING *
SELECT * FROM finishers
INSERT INTO twins VALUES ((SELECT max(k) FROM twins) + 1, (SELECT count(*) FROM twins)) RETURNING *
INSERT INTO twins VALUES (9, (SELECT v FROM b WHERE k = 1))
CREATE TABLE copied AS SELECT id, v, v IN (SELECT v FROM b WHERE b.k = a.k) AS found FROM a
SELECT * FROM copied
UPDATE copied SET v = (SELECT count(*) FROM copied other WHERE other.v < copied.v) RETURNING id, v
UPDATE copied SET found = EXISTS (SELECT 1 FROM b WHERE b.k = copied.v) WHERE id = 1 OR v NOT IN (SELECT v FROM b WHERE b.k = copied.id) RETURNING *
UPDATE copied SET v = (SELECT v FROM b WHERE b.k = copied.id)
UPDATE copied SET v = (SELECT v FROM b WHERE b.k = copied.id) WHERE id > 2 RETURNING id, v
UPDATE copied SET v = a.v FROM a WHERE a.id = copied.id AND a.v >= ALL (SELECT v FROM b WHERE b.k = a.k AND b.id <> copied.id) RETURNING copied.id, copied.v
DELETE FROM copied WHERE v NOT IN (SELECT v FROM b)
DELETE FROM copied WHERE EXISTS (SELECT 1 FROM vacant)
DELETE FROM copied WHERE id > (SELECT count(*) FROM copied other WHERE other.found = copied.found) RETURNING id, (SELECT count(*) FROM b WHERE b.k = copied.id) AS n
SELECT * FROM copied
DELETE FROM students s WHERE EXISTS (SELECT 1 FROM courses c WHERE NOT EXISTS (SELECT 1 FROM took t WHERE t.student = s.id AND t.course = c.id)) RETURNING name
DELETE FROM twins WHERE v = (SELECT min(v) FROM b WHERE b.k = twins.k)
SELECT * FROM twins
-- A column without NULLs still gives NULL when there is no row.
SELECT (SELECT id FROM a WHERE v > 1000 LIMIT 1) IS NULL AS missing, (SELECT count(*) FROM a OFFSET 1) AS n
