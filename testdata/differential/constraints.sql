-- Keys, checks and foreign keys. One statement a line; PostgreSQL gives the expected answers.
CREATE TABLE towns (id integer PRIMARY KEY, code text NOT NULL UNIQUE, size integer CHECK (towns.size > 0), CONSTRAINT sane CHECK (size < 1000 OR code = 'big'))
INSERT INTO towns VALUES (1, 'a', 5), (2, 'b', NULL), (3, 'big', 5000)
INSERT INTO towns VALUES (4, 'a', 1)
INSERT INTO towns VALUES (4, 'c', 0)
INSERT INTO towns VALUES (4, 'c', 1000)
INSERT INTO towns VALUES (4, 'c', 1), (5, 'c', 1)
UPDATE towns SET code = 'huge' WHERE id = 3
CREATE TABLE bad (a integer CHECK (b > 0))
CREATE TABLE bad (a integer CHECK (a + 1))
CREATE TABLE bad (a integer CHECK (a IN (SELECT 1)))
CREATE TABLE bad (a integer PRIMARY KEY, b integer PRIMARY KEY)
CREATE TABLE bad (a integer, UNIQUE (b))
CREATE TABLE bad (a integer, UNIQUE (a, a))
CREATE TABLE bad (a integer REFERENCES nowhere)
CREATE TABLE bad (a text REFERENCES towns)
CREATE TABLE bad (a integer REFERENCES towns (size))
CREATE TABLE bad (a integer, b integer, FOREIGN KEY (a, b) REFERENCES towns)
CREATE TABLE bad (a integer CONSTRAINT c CHECK (a > 0), CONSTRAINT c CHECK (a > 1))
CREATE TABLE towns_pkey (a integer)
CREATE TABLE streets (town bigint REFERENCES towns ON DELETE CASCADE ON UPDATE CASCADE, name text, PRIMARY KEY (town, name))
CREATE TABLE houses (id integer PRIMARY KEY, street text, town smallint, FOREIGN KEY (street, town) REFERENCES streets (name, town) ON DELETE SET NULL ON UPDATE CASCADE)
CREATE TABLE signs (code text REFERENCES towns (code) ON UPDATE RESTRICT)
INSERT INTO streets VALUES (1, 'high'), (1, 'low'), (2, 'high')
INSERT INTO houses VALUES (1, 'high', 1), (2, 'high', 2), (3, 'nowhere', NULL), (4, 'low', 1)
INSERT INTO houses VALUES (5, 'low', 2)
INSERT INTO signs VALUES ('big'), (NULL)
UPDATE towns SET id = id + 10
SELECT * FROM houses
UPDATE towns SET id = 70000 WHERE id = 11
UPDATE towns SET code = 'big' WHERE code = 'big'
UPDATE towns SET code = 'x', size = 1 WHERE code = 'big'
DELETE FROM towns WHERE id = 13
DELETE FROM towns WHERE id = 11 RETURNING *
SELECT * FROM streets
SELECT * FROM houses
TRUNCATE towns
TRUNCATE streets, houses
DROP TABLE towns
DROP INDEX towns_code_key
ALTER TABLE towns DROP CONSTRAINT towns_code_key
ALTER TABLE towns DROP COLUMN code
ALTER TABLE towns DROP CONSTRAINT towns_code_key CASCADE
INSERT INTO signs VALUES ('anything')
TRUNCATE towns CASCADE
SELECT count(*) FROM signs
SELECT constraint_name, constraint_type FROM information_schema.table_constraints WHERE table_schema = 'public' AND constraint_name NOT LIKE '%not_null'
SELECT constraint_name, unique_constraint_name, update_rule, delete_rule FROM information_schema.referential_constraints
DROP TABLE towns CASCADE
INSERT INTO streets VALUES (99, 'free')
-- A table that refers to itself.
CREATE TABLE nodes (id integer PRIMARY KEY, up integer REFERENCES nodes ON DELETE CASCADE)
INSERT INTO nodes VALUES (2, 1), (1, 1)
INSERT INTO nodes VALUES (9, 9)
INSERT INTO nodes SELECT n, n - 1 FROM generate_series(10, 60) AS numbers (n)
INSERT INTO nodes SELECT n, n / 200 + 10 FROM generate_series(100, 9100) AS numbers (n)
INSERT INTO nodes SELECT n, n + 1 FROM generate_series(10000, 19000) AS numbers (n)
CREATE INDEX ON nodes (up)
DELETE FROM nodes WHERE id = 30
SELECT count(*), sum(id) FROM nodes
UPDATE nodes SET id = 3 WHERE id = 1
UPDATE nodes SET id = -id, up = -up WHERE id < 3
SELECT * FROM nodes WHERE id < 9
-- A key that is back by the end of the statement.
CREATE TABLE slots (id integer PRIMARY KEY)
CREATE TABLE uses (slot integer NOT NULL REFERENCES slots ON DELETE SET NULL)
INSERT INTO slots VALUES (2), (1)
INSERT INTO uses VALUES (2)
UPDATE slots SET id = id + 1
DELETE FROM slots
SELECT * FROM slots
-- NaN equals itself, the zeros equal each other, and NULL equals nothing.
CREATE TABLE odd (f float8 UNIQUE, n numeric(5,2) UNIQUE, i interval UNIQUE)
INSERT INTO odd VALUES ('NaN', 1.5, '1 day'), (0, NULL, NULL), (NULL, NULL, NULL)
INSERT INTO odd (f) VALUES (-'NaN'::float8)
INSERT INTO odd (f) VALUES ('-0')
INSERT INTO odd (n) VALUES (1.504)
INSERT INTO odd (i) VALUES ('24 hours')
SELECT f FROM odd WHERE f = 'NaN'
SELECT f FROM odd WHERE f = '-0'
SELECT f FROM odd WHERE f > 1e300
SELECT f FROM odd WHERE f <= '-0'
-- Several foreign keys that act on one row.
CREATE TABLE users (id integer PRIMARY KEY)
CREATE TABLE follows (a integer REFERENCES users ON UPDATE CASCADE ON DELETE SET NULL, b integer REFERENCES users ON UPDATE CASCADE ON DELETE CASCADE, UNIQUE (a, b))
INSERT INTO users VALUES (1), (2), (3)
INSERT INTO follows VALUES (1, 2), (2, 1), (1, 1), (3, 3)
UPDATE ONLY users SET id = id + 100
DELETE FROM ONLY users WHERE id = 101
SELECT * FROM follows
CREATE TABLE profiles (id integer PRIMARY KEY REFERENCES users ON DELETE CASCADE, handle integer UNIQUE)
CREATE TABLE mentions (handle integer REFERENCES profiles (handle) ON UPDATE CASCADE)
INSERT INTO profiles (SELECT 102, 102)
INSERT INTO mentions VALUES (102)
WITH gone AS (DELETE FROM users RETURNING *) UPDATE profiles SET handle = 5
SELECT id FROM users ORDER BY id FOR KEY SHARE SKIP LOCKED LIMIT 1 OFFSET 1
-- The two zeros are one value to an aggregate, too.
CREATE TABLE tilts (side integer, f float8, r real)
INSERT INTO tilts VALUES (1, 0, 0), (1, '-0', '-0'), (1, 3, 3), (2, 'NaN', 'NaN'), (2, -'NaN'::float8, 'NaN')
SELECT count(DISTINCT f), count(DISTINCT r), count(f), min(side) FROM tilts
SELECT side, count(DISTINCT f), avg(DISTINCT f), sum(DISTINCT f), count(r) FROM tilts GROUP BY side
SELECT count(DISTINCT f) FROM tilts
