-- Joins that a careless order, filter or early aggregate would change. Rows are compared in order if a statement has a LIMIT anywhere.
CREATE TABLE a (id integer PRIMARY KEY, k integer, v integer)
CREATE TABLE b (id integer PRIMARY KEY, k integer, v integer)
CREATE TABLE c (k integer, v integer)
CREATE TABLE vacant (k integer, v integer)
INSERT INTO a VALUES (1, 1, 10), (2, 1, 20), (3, 2, 10), (4, 2, NULL), (5, 3, 0), (6, NULL, 30), (7, NULL, NULL)
INSERT INTO b VALUES (1, 1, 10), (2, 1, 10), (3, 2, 5), (4, 2, NULL), (5, 4, 40), (6, NULL, 30)
INSERT INTO c VALUES (1, 10), (1, 10), (1, 10), (2, NULL), (3, 5), (5, 40), (NULL, NULL), (NULL, NULL)
-- Outer joins do not associate freely.
SELECT a.id AS x, b.id AS y, c.k FROM a LEFT JOIN b ON a.k = b.k JOIN c ON c.v = b.v
SELECT a.id AS x, b.id AS y, c.k FROM a LEFT JOIN (b JOIN c ON c.v = b.v) ON a.k = b.k
SELECT a.id AS x, b.id AS y, c.k FROM a LEFT JOIN b ON a.k = b.k LEFT JOIN c ON c.v IS NOT DISTINCT FROM b.v
SELECT a.id AS x, b.id AS y, c.k FROM a LEFT JOIN (b LEFT JOIN c ON c.v IS NOT DISTINCT FROM b.v) ON a.k = b.k
SELECT a.id AS x, b.id AS y, c.k FROM a LEFT JOIN b ON a.k = b.k JOIN c ON c.k = coalesce(b.k, 3)
SELECT a.id AS x, b.id AS y, c.k FROM a LEFT JOIN b ON a.k = b.k LEFT JOIN c ON c.k = a.k AND c.v = b.v
SELECT a.id AS x, b.id AS y, c.k FROM a FULL JOIN b ON a.k = b.k JOIN c ON c.k = a.k
SELECT a.id AS x, b.id AS y, c.k FROM a FULL JOIN (b JOIN c ON c.k = b.k) ON a.k = b.k
SELECT a.id AS x, b.id AS y, c.k FROM a FULL JOIN b ON a.k = b.k FULL JOIN c ON c.k = b.k
SELECT a.id AS x, b.id AS y, c.k FROM a JOIN b ON a.k = b.k RIGHT JOIN c ON c.v = a.v
SELECT a.id AS x, b.id AS y, c.k FROM a CROSS JOIN b LEFT JOIN c ON c.k = a.k AND c.v = b.v WHERE a.id = b.id
SELECT a.id AS x, b.id AS y, c.k FROM a, b, c WHERE a.k + b.k = c.k
SELECT a.id AS x, b.id AS y, c.k FROM a, b, c WHERE a.k = b.k AND b.v = c.v AND c.k = a.id
SELECT a.id AS x, b.id AS y FROM a, b WHERE a.k = b.k AND a.v = b.k + 9 AND a.id = b.k
SELECT a.id AS x, b.id AS y FROM a, b WHERE (a.k = b.k AND a.v = 10) OR (a.k = b.k AND b.v IS NULL) OR a.v = b.v
-- A condition in ON is not one in WHERE.
SELECT a.id AS x, b.id AS y FROM a LEFT JOIN b ON a.k = b.k AND a.v = 10
SELECT a.id AS x, b.id AS y FROM a LEFT JOIN b ON a.k = b.k AND b.k = 2
SELECT a.id AS x, b.id AS y FROM a LEFT JOIN b ON a.k = b.k WHERE b.v IS NULL
SELECT a.id AS x, b.id AS y FROM a LEFT JOIN b ON a.k = b.k WHERE b.v > 5 OR a.v = 0
SELECT a.id AS x, b.id AS y FROM a FULL JOIN b ON a.k = b.k AND a.v > b.v
SELECT a.id AS x, b.id AS y FROM a LEFT JOIN b ON false
SELECT a.id, l.one FROM a LEFT JOIN (SELECT k, 1 AS one FROM b) l ON l.k = a.k WHERE l.one IS NULL
SELECT a.id FROM a LEFT JOIN b ON b.id = a.k
SELECT a.id FROM a LEFT JOIN b ON b.k = a.k
SELECT a.id FROM a LEFT JOIN b ON a.k = b.k WHERE NOT EXISTS (SELECT 1 FROM c WHERE c.v = b.v)
SELECT a.id FROM a LEFT JOIN (SELECT * FROM b WHERE NOT EXISTS (SELECT 1 FROM c WHERE c.v = b.v)) b ON a.k = b.k
SELECT a.id AS x, b.id AS y FROM a, b WHERE a.k = b.k AND EXISTS (SELECT 1 FROM c WHERE c.k = a.k AND c.v = b.v)
-- Empty sides.
SELECT a.id, vacant.k FROM a LEFT JOIN vacant ON vacant.k = a.k
SELECT a.id, vacant.k FROM vacant FULL JOIN a ON vacant.k = a.k
SELECT count(*) AS n, sum(a.v) AS total FROM a JOIN vacant ON vacant.k = a.k
SELECT a.id, t.n FROM a CROSS JOIN (SELECT count(*) AS n FROM vacant) t
SELECT a.k, count(*) AS n, count(vacant.v) AS matched FROM a LEFT JOIN vacant ON vacant.k = a.k GROUP BY a.k
-- Aggregates that might move below a join.
SELECT a.k, count(*) AS n, count(c.v) AS known, sum(a.v) AS own, sum(c.v) AS other FROM a JOIN c ON c.k = a.k GROUP BY a.k
SELECT a.id, count(*) AS n, count(c.k) AS matched, sum(coalesce(c.v, 1)) AS total FROM a LEFT JOIN c ON c.k = a.k GROUP BY a.id
SELECT a.v, count(*) AS n, sum(a.id) AS own, min(c.v) AS low FROM a FULL JOIN c ON c.k = a.k GROUP BY a.v
SELECT a.v, count(DISTINCT c.v) AS kinds, round(avg(c.v), 3) AS mean, sum(c.v) FILTER (WHERE a.id > 1) AS part FROM a JOIN c ON c.k <= a.k GROUP BY a.v
SELECT count(*) AS n, sum(a.v * c.v) AS total FROM a JOIN b ON b.k = a.k JOIN c ON c.k = b.k
SELECT count(*) AS n, count(c.v) AS known FROM a JOIN c ON c.k = a.k + 100
SELECT a.id, a.v, count(*) AS n FROM a JOIN c ON c.k = a.k GROUP BY a.id
SELECT a.id, a.v, c.v AS other, count(*) AS n FROM a RIGHT JOIN c ON c.k = a.k GROUP BY a.id, a.v, c.v
SELECT a.id, c.k, count(*) AS n FROM a RIGHT JOIN c ON c.k = a.id AND c.v = 10 GROUP BY a.id, c.k
SELECT DISTINCT a.id, a.v FROM a JOIN c ON c.k = a.k
SELECT id, v, count(*) AS n FROM (SELECT id, v FROM a UNION ALL SELECT id, v FROM b) u GROUP BY id, v
-- A unique column with NULLs is no key, and neither is half of one.
CREATE TABLE badges (code integer UNIQUE, owner text, x integer, y integer, PRIMARY KEY (x, y))
INSERT INTO badges VALUES (1, 'p', 1, 1), (2, 'q', 1, 2), (NULL, 'r', 2, 1), (NULL, 's', 2, 2), (NULL, 'r', 3, 1)
SELECT code, owner, count(*) AS n FROM badges GROUP BY code, owner
SELECT DISTINCT code FROM badges
SELECT code, owner FROM badges ORDER BY code DESC, owner DESC LIMIT 2
SELECT a.id FROM a LEFT JOIN badges ON badges.code IS NOT DISTINCT FROM a.k
SELECT x, owner, sum(a.v) AS total FROM badges JOIN a ON a.k = badges.x GROUP BY x, owner
-- Keys at the edges of their types.
CREATE TABLE keys (id integer PRIMARY KEY, small smallint, wide bigint, price numeric(10,2), ratio double precision, tag text)
INSERT INTO keys VALUES (1, 1, 1, 1.00, '0', ''), (2, -32768, -9223372036854775808, 1.50, '-0', 'twelve bytes'), (3, 32767, 9223372036854775807, 2.00, 'NaN', 'twelve bytes and more'), (4, 0, 4294967297, 0.00, 'NaN', 'twelve bytes and less'), (5, NULL, NULL, NULL, NULL, NULL), (6, 1, 65537, 32767.00, '1.5', 'twelve bytes and more')
SELECT x.id AS one, y.id AS other FROM keys x JOIN keys y ON x.wide = y.wide
SELECT x.id AS one, y.id AS other FROM keys x JOIN keys y ON x.wide = y.small
SELECT x.id AS one, y.id AS other FROM keys x JOIN keys y ON x.wide = y.id
SELECT x.id AS one, y.id AS other FROM keys x JOIN keys y ON x.price = y.small
SELECT x.id AS one, y.id AS other FROM keys x JOIN keys y ON x.ratio = y.ratio
SELECT x.id AS one, y.id AS other FROM keys x JOIN keys y ON x.ratio = y.price
SELECT x.id AS one, y.id AS other FROM keys x JOIN keys y ON x.tag IS NOT DISTINCT FROM y.tag
SELECT x.id AS one, y.id AS other FROM keys x LEFT JOIN keys y ON x.wide = y.wide AND y.id = 3
SELECT id FROM keys WHERE ratio IN (SELECT ratio FROM keys WHERE id IN (2, 3))
SELECT id FROM keys WHERE ratio NOT IN (SELECT ratio FROM keys WHERE id IN (1, 4))
SELECT count(*) AS n, sum(x.wide) AS total FROM keys x JOIN keys y ON y.id <= 3 WHERE x.wide > 0
-- Set operations count duplicates, and take NULLs for equal.
SELECT k, v FROM c INTERSECT ALL SELECT k, v FROM b
SELECT k, v FROM c EXCEPT ALL SELECT k, v FROM a
SELECT k FROM c EXCEPT ALL SELECT k FROM vacant
SELECT k FROM c EXCEPT ALL (SELECT k FROM a EXCEPT ALL SELECT k FROM b)
SELECT a.id FROM a JOIN (SELECT k FROM c INTERSECT ALL SELECT k FROM b) common ON common.k = a.k
-- Tables large enough to be worth a Bloom filter, partly in segments and partly in the heap.
CREATE TABLE shops (id integer PRIMARY KEY, region integer, label text)
CREATE TABLE goods (id integer PRIMARY KEY, kind integer, maker integer)
CREATE TABLE sales (id integer PRIMARY KEY, shop integer, good integer, amount integer)
INSERT INTO shops SELECT n, CASE WHEN n % 17 > 0 THEN n % 40 END, 'shop ' || n FROM generate_series(1, 200) AS series (n)
INSERT INTO goods SELECT n * 3, n % 50, CASE WHEN n % 7 > 0 THEN n % 230 END FROM generate_series(1, 1500) AS series (n)
INSERT INTO sales SELECT n, CASE WHEN n % 101 > 0 THEN n * 7 % 220 END, CASE WHEN n % 53 > 0 THEN n * 13 % 1600 * 3 END, n % 97 FROM generate_series(1, 20000) AS series (n)
VACUUM
INSERT INTO sales SELECT n, n % 250, n % 900, n % 11 FROM generate_series(20001, 20500) AS series (n)
DELETE FROM sales WHERE id % 1000 = 0
SELECT count(*) AS n, sum(amount) AS total FROM sales s JOIN shops h ON h.id = s.shop JOIN goods g ON g.id = s.good WHERE h.region = 3 AND g.kind < 10
-- The preserved side of an outer join keeps its rows.
SELECT count(*) AS n, count(h.id) AS matched FROM sales s LEFT JOIN shops h ON h.id = s.shop AND h.region = 3
SELECT count(*) AS n, count(h.id) AS matched FROM (SELECT * FROM shops WHERE region = 3) h RIGHT JOIN sales s ON h.id = s.shop
SELECT count(*) AS n, count(h.id) AS shops, count(s.id) AS sales FROM (SELECT * FROM shops WHERE region = 3) h FULL JOIN sales s ON h.id = s.shop
SELECT count(*) AS n, count(s.id) AS matched FROM shops h LEFT JOIN sales s ON h.id = s.shop AND s.id < 30
SELECT count(*) AS n, count(g.id) AS matched FROM sales s LEFT JOIN (goods g JOIN shops h ON h.id = g.maker AND h.region = 3) ON g.id = s.good
SELECT count(*) AS n, count(g.id) AS matched FROM shops h LEFT JOIN (sales s LEFT JOIN goods g ON g.id = s.good AND g.kind = 1) ON s.shop = h.id WHERE h.region = 3
SELECT count(*) AS n FROM sales s LEFT JOIN shops h ON h.id = s.shop AND h.region < 3 WHERE h.id IS NULL
-- A row that is filtered from the other side comes back as NULLs, which these would match.
SELECT count(*) AS n FROM goods g LEFT JOIN sales s ON s.good = g.id JOIN shops h ON h.id = coalesce(s.shop, 3) WHERE h.region = 3
SELECT count(*) AS n FROM goods g LEFT JOIN sales s ON s.good = g.id JOIN (SELECT region FROM shops WHERE id IN (5, 17)) h ON h.region IS NOT DISTINCT FROM s.shop
SELECT count(*) AS n, count(x.id) AS matched FROM shops h LEFT JOIN (SELECT g.id, coalesce(s.shop, 3) AS shop FROM goods g LEFT JOIN sales s ON s.good = g.id) x ON x.shop = h.id WHERE h.region = 3
SELECT count(*) AS n FROM sales s JOIN (SELECT region FROM shops WHERE id IN (5, 17)) h ON h.region IS NOT DISTINCT FROM s.shop
-- Anti joins and NOT IN keep the rows that do not match, and must see every NULL.
SELECT count(*) AS n FROM sales s WHERE NOT EXISTS (SELECT 1 FROM shops h WHERE h.id = s.shop AND h.region = 3)
SELECT count(*) AS n FROM sales WHERE shop NOT IN (SELECT id FROM shops WHERE region = 3)
SELECT count(*) AS n FROM sales WHERE shop NOT IN (SELECT id FROM shops WHERE region = 99)
SELECT count(*) AS n FROM sales WHERE shop NOT IN (SELECT region FROM shops WHERE id < 20)
SELECT id FROM goods WHERE kind = 1 AND id NOT IN (SELECT good FROM sales WHERE amount = 5)
SELECT id FROM goods WHERE kind = 1 AND id NOT IN (SELECT good FROM sales WHERE amount = 5 AND good IS NOT NULL)
SELECT id FROM goods WHERE id = 21 AND maker NOT IN (SELECT id FROM sales)
SELECT id, id IN (SELECT good FROM sales WHERE amount = 5) AS sold FROM goods WHERE kind = 1
SELECT id FROM goods g WHERE kind = 1 AND id NOT IN (SELECT good FROM sales s WHERE s.shop = g.maker)
SELECT count(*) AS n FROM sales s WHERE amount = 0 OR EXISTS (SELECT 1 FROM shops h WHERE h.id = s.shop AND h.region = 3)
SELECT id FROM shops h WHERE region = 3 AND NOT EXISTS (SELECT 1 FROM sales s WHERE s.shop = h.id AND s.id < 150 AND NOT EXISTS (SELECT 1 FROM goods g WHERE g.id = s.good AND g.kind < 20))
SELECT count(*) AS n FROM (SELECT shop FROM sales EXCEPT ALL SELECT id FROM shops WHERE region = 3) rest
-- A filter passes an aggregate or a window only by its keys, and never passes a limit.
SELECT h.id, t.total FROM shops h JOIN (SELECT shop, sum(amount) AS total FROM sales GROUP BY shop) t ON t.shop = h.id WHERE h.region = 3
SELECT h.id, t.good FROM shops h JOIN (SELECT good, min(shop) AS shop FROM sales GROUP BY good) t ON t.shop = h.id WHERE h.region = 3
SELECT h.id, t.total FROM shops h JOIN (SELECT shop, sum(amount) AS total FROM sales GROUP BY ROLLUP (shop)) t ON coalesce(t.shop, 3) = h.id WHERE h.region = 3
SELECT sum(t.place) AS total FROM shops h JOIN (SELECT shop, rank() OVER (PARTITION BY amount ORDER BY id) AS place FROM sales) t ON t.shop = h.id WHERE h.region = 3
SELECT count(*) AS n FROM shops h JOIN (SELECT shop FROM sales ORDER BY amount, id LIMIT 500) t ON t.shop = h.id WHERE h.region = 3
SELECT count(*) AS n FROM shops h JOIN (SELECT DISTINCT ON (good) shop FROM sales ORDER BY good, id) t ON t.shop = h.id WHERE h.region = 3
SELECT count(*) AS n FROM shops h JOIN (SELECT shop FROM sales UNION ALL SELECT maker FROM goods) t ON t.shop = h.id WHERE h.region = 3
SELECT count(*) AS n FROM shops h JOIN (SELECT shop + 1 AS shop, good AS id FROM sales) t ON t.shop = h.id WHERE h.region = 3
-- A filter for one use of a table or a subplan is not one for its other uses.
WITH totals AS (SELECT shop, sum(amount) AS total FROM sales GROUP BY shop) SELECT h.id, t.total, (SELECT max(total) FROM totals) AS top FROM shops h JOIN totals t ON t.shop = h.id WHERE h.region = 3
WITH totals AS (SELECT shop, count(*) AS n FROM sales GROUP BY shop) SELECT h.id, x.n AS own, y.n AS other FROM shops h JOIN totals x ON x.shop = h.id JOIN totals y ON y.shop = h.region WHERE h.id < 6
SELECT count(*) AS n, sum(y.amount) AS total FROM shops h JOIN sales x ON x.shop = h.id JOIN sales y ON y.id = x.id + 1 WHERE h.region = 3
SELECT count(*) AS n FROM sales s JOIN goods g ON g.id = s.good JOIN shops h ON h.id = s.shop WHERE g.kind = 1 AND h.region < 10 AND s.amount < (SELECT avg(amount) FROM sales other WHERE other.good = g.id)
-- Writes join too.
UPDATE sales SET amount = 0 FROM shops h LEFT JOIN goods g ON g.maker = h.id AND g.id < 300 WHERE h.id = sales.shop AND h.region = 3 AND g.id IS NULL
DELETE FROM sales s WHERE amount < 2 AND NOT EXISTS (SELECT 1 FROM shops h WHERE h.id = s.shop AND h.region > 3)
SELECT count(*) AS n, sum(amount) AS total FROM sales
-- A table's key is no key of groups that have another table's columns too.
SELECT a.id, c.k, count(*) AS n FROM a, c GROUP BY a.id, c.k ORDER BY a.id, c.k DESC LIMIT 7
SELECT id, count(*) AS n FROM (SELECT a.id, c.k FROM a, c GROUP BY a.id, c.k) pairs GROUP BY id
SELECT DISTINCT id FROM (SELECT a.id, c.k, count(*) AS n FROM a, c GROUP BY a.id, c.k) pairs
-- NULLs match on one of these keys and not on the other.
SELECT a.id AS x, b.id AS y, c.v FROM a JOIN b ON a.k IS NOT DISTINCT FROM b.k JOIN c ON c.v = b.v
SELECT a.id AS x, b.id AS y, c.v FROM a JOIN b ON a.k = b.k JOIN c ON c.v IS NOT DISTINCT FROM b.v
-- The two zeros tie in a sort and share a partition.
SELECT n, count(*) OVER (PARTITION BY z) AS peers FROM (VALUES (1, '0'::float8), (2, '-0'::float8), (3, '0'::float8)) t (n, z) ORDER BY z, n LIMIT 3
SELECT k FROM a GROUP BY k HAVING round(avg(v), 2) <> 15.00
