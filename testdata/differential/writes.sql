-- The forms of INSERT, UPDATE and DELETE.
CREATE TABLE bins (id integer PRIMARY KEY, tag text UNIQUE, load integer DEFAULT 7)
CREATE TABLE feed (id integer, tag text, load integer)
INSERT INTO bins VALUES (1, 'a', 10), (2, 'b', DEFAULT), (3, NULL, NULL) RETURNING *, load * 2 AS twice
INSERT INTO feed VALUES (1, 'x', 1), (1, 'y', 1), (4, 'b', 4), (5, 'e', 5)
INSERT INTO bins SELECT * FROM feed ON CONFLICT DO NOTHING RETURNING id
INSERT INTO bins SELECT * FROM feed ON CONFLICT (id) DO NOTHING
INSERT INTO bins SELECT * FROM feed WHERE id = 1 ON CONFLICT (id) DO UPDATE SET load = 0
INSERT INTO bins SELECT * FROM feed WHERE id = 1 ORDER BY tag ON CONFLICT (id) DO UPDATE SET tag = excluded.tag WHERE excluded.tag = 'y' RETURNING *
INSERT INTO bins VALUES (8, 'h', 1), (8, 'i', 2) ON CONFLICT (id) DO UPDATE SET load = 0
INSERT INTO bins AS b VALUES (9, 'b', 1), (10, 'j', 2), (11, 'e', 3) ON CONFLICT ON CONSTRAINT bins_tag_key DO UPDATE SET load = b.load + excluded.load, id = excluded.id RETURNING b.*
INSERT INTO bins VALUES (1, 'z', 0) ON CONFLICT (id) DO UPDATE SET (tag, load) = (NULL, (SELECT sum(load) FROM feed WHERE feed.id = excluded.id)) RETURNING *
INSERT INTO bins VALUES (1, 'z', 0) ON CONFLICT (id) DO UPDATE SET tag = 'j'
INSERT INTO bins VALUES (1, 'z', 0) ON CONFLICT (id) DO UPDATE SET load = load + 1
INSERT INTO bins VALUES (1, 'z', 0) ON CONFLICT (id) DO UPDATE SET load = DEFAULT RETURNING load
INSERT INTO bins VALUES (1, 'z', 0) ON CONFLICT (load) DO NOTHING
INSERT INTO bins VALUES (1, 'z', 0) ON CONFLICT DO UPDATE SET load = 1
INSERT INTO bins VALUES (1, 'z', 0) ON CONFLICT ON CONSTRAINT nothing_such DO NOTHING
INSERT INTO bins SELECT n, 't' || n, n FROM generate_series(1, 9000) AS numbers (n) ON CONFLICT (id) DO UPDATE SET load = -1
SELECT count(*), sum(load) FROM bins
DELETE FROM bins WHERE id > 11
UPDATE bins SET load = bins.load + feed.load FROM feed WHERE feed.id = bins.id RETURNING bins.id, bins.load, feed.load AS added
UPDATE bins b SET load = other.load FROM bins other WHERE other.id = b.id + 1
UPDATE bins SET load = f.load + g.load FROM feed f JOIN feed g USING (id) WHERE f.id = bins.id AND f.id > 1 RETURNING *
UPDATE bins SET load = v.n FROM (VALUES (2, 2.5), (3, 3.5)) AS v (id, n) WHERE v.id = bins.id RETURNING load, n
UPDATE bins SET load = (SELECT load FROM feed WHERE feed.id = bins.id) WHERE id IN (4, 5, 6) RETURNING *
UPDATE bins SET load = (SELECT load FROM feed WHERE feed.id = bins.id)
UPDATE bins SET (tag, load) = (SELECT tag || '!', load FROM feed WHERE feed.id = bins.id) WHERE id = 5 RETURNING *
UPDATE bins SET load = 1 WHERE id = (SELECT max(id) FROM bins) RETURNING (SELECT count(*) FROM bins WHERE load = 1)
UPDATE bins SET load = sum(load)
UPDATE bins SET load = 1 RETURNING count(*)
UPDATE bins SET load = 1 WHERE false RETURNING *
UPDATE bins SET load = 1 WHERE id = 1 RETURNING 1 / (load - 1)
UPDATE bins SET load = 1 WHERE id = 1 RETURNING nothing_such
SELECT * FROM bins
DELETE FROM bins b USING feed f WHERE f.id = b.id AND f.load = 1 RETURNING b.*, f.load AS fed
DELETE FROM bins WHERE NOT EXISTS (SELECT 1 FROM feed WHERE feed.id = bins.id) AND id > 9 RETURNING tag
WITH top AS (SELECT max(id) AS id FROM bins) UPDATE bins SET tag = 'top' FROM top WHERE top.id = bins.id RETURNING bins.id
WITH bins AS (SELECT 2 AS id) DELETE FROM bins WHERE id IN (SELECT id FROM bins) RETURNING *
WITH RECURSIVE up (n) AS (SELECT 20 UNION ALL SELECT n + 1 FROM up WHERE n < 22) INSERT INTO bins (id) SELECT n FROM up RETURNING *
INSERT INTO bins (id) WITH one AS (SELECT 30 AS n) SELECT n FROM one
WITH gone AS (DELETE FROM bins WHERE id >= 20 RETURNING *) INSERT INTO feed SELECT * FROM gone RETURNING id
WITH moved AS (UPDATE bins SET load = 100 RETURNING id), added (n) AS (INSERT INTO bins (id) VALUES (50) RETURNING id) SELECT (SELECT count(*) FROM moved) AS moved, n, (SELECT count(*) FROM bins WHERE load = 100) FROM added
WITH unused AS (DELETE FROM feed WHERE id > 20) SELECT count(*) FROM feed
SELECT * FROM feed
SELECT * FROM bins
PREPARE fill (integer, text) AS INSERT INTO bins VALUES ($1, $2 || '?', $1 * $3) RETURNING *
EXECUTE fill (60.5, 'p', 2)
EXECUTE fill ('62', NULL, NULL)
EXECUTE fill (1)
PREPARE fill AS SELECT 1
DEALLOCATE fill
EXECUTE fill (1, 'a', 1)
PREPARE lost AS SELECT * FROM nowhere WHERE a = $1
