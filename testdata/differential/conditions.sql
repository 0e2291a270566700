-- Conditions whose parts cannot be taken one by one.
CREATE TABLE p (k integer PRIMARY KEY, v integer, t text)
INSERT INTO p VALUES (0, NULL, '1'), (1, 1, 'x'), (2, NULL, '20'), (3, 0, ''), (4, -2, '4'), (5, 5, NULL)
-- A CASE guards what can fail.
SELECT k FROM p WHERE CASE WHEN k > (SELECT 3) THEN 6 / (k - 3) > 0 ELSE false END
SELECT k FROM p WHERE CASE WHEN k % 100 = 3 THEN false ELSE 6 / (k - 3) > 0 END
SELECT k FROM p WHERE CASE WHEN k = (SELECT 3) THEN 'none' WHEN 6 / (k - 3) > 0 THEN 'high' ELSE 'low' END = 'high'
SELECT p.k FROM p JOIN p AS q ON q.k = p.v WHERE CASE WHEN p.k <> 1 AND p.k <> 3 THEN q.t::integer > 0 END
SELECT k, CASE WHEN v <> 0 THEN 10 / v > 2 END AS large FROM p
SELECT CASE WHEN v <> 0 THEN 10 / v > 2 END AS large, count(*) AS n FROM p GROUP BY CASE WHEN v <> 0 THEN 10 / v > 2 END
-- Rows compare value by value.
SELECT k, (k, v) = (2, 1) AS a, (k, v) <> (2, 1) AS b, (k, v) < (2, 1) AS c, ROW(v, k) >= ROW(0, 3) AS d FROM p
SELECT k, (k, v) IN ((4, -2), (2, 2), (1, NULL)) AS a, (k, v) NOT IN ((4, -2), (2, 2)) AS b FROM p
SELECT k FROM p WHERE (k, t) IN ((1, 'x'), (2, 'x'), (4, '4'))
SELECT k FROM p WHERE k = 1 AND v = 1 OR k = 5 AND v = 1 OR v = 0
SELECT k FROM p WHERE k = 1 AND v = 1 OR k = 5 AND v = 1 OR v = 0 AND k IN (3, 4)
SELECT k FROM p WHERE (k, v) = (1, 1, 1)
DELETE FROM p WHERE (k, v) IN ((1, 1), (2, NULL))
