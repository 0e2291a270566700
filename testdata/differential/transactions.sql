-- Transaction control, savepoints, settings, and definitions that roll back.
CREATE TABLE logs (id integer PRIMARY KEY, at timestamptz DEFAULT now())
COMMIT
ROLLBACK
SAVEPOINT outside
BEGIN
INSERT INTO logs (id) VALUES (1)
SAVEPOINT one
INSERT INTO logs (id) VALUES (2)
SAVEPOINT two
DELETE FROM logs WHERE id = 1
SAVEPOINT one
INSERT INTO logs (id) VALUES (2)
SELECT 1
SAVEPOINT three
ROLLBACK TO SAVEPOINT one
SELECT id FROM logs
RELEASE one
ROLLBACK TO two
SELECT count(*), count(DISTINCT at), bool_and(at = now()) FROM logs
ROLLBACK TO one
ROLLBACK TO two
ROLLBACK TO one
END
SELECT id FROM logs
START TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY
SHOW transaction_isolation
SELECT count(*) FROM logs
SAVEPOINT s
SET TRANSACTION ISOLATION LEVEL READ COMMITTED
ROLLBACK TO s
DELETE FROM logs WHERE id = 1
ROLLBACK TO s
SELECT id FROM logs FOR UPDATE
ROLLBACK TO s
CREATE TABLE bad (a integer)
ROLLBACK AND CHAIN
SHOW transaction_read_only
VACUUM
COMMIT
SET lock_timeout = '1.5s'
SHOW lock_timeout
BEGIN
SET statement_timeout TO 120000
SET LOCAL lock_timeout = 0
SHOW lock_timeout
COMMIT
SHOW lock_timeout
BEGIN
SET statement_timeout = '1h'
ROLLBACK
SHOW statement_timeout
RESET statement_timeout
SHOW statement_timeout
SET lock_timeout = 'soon'
SET lock_timeout = -1
SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY
SHOW default_transaction_isolation
INSERT INTO logs (id) VALUES (3)
SET default_transaction_read_only = off
BEGIN
CREATE SCHEMA other
CREATE TABLE other.big AS SELECT n, n % 7 AS m FROM generate_series(1, 20000) AS numbers (n)
CREATE UNIQUE INDEX ON other.big (n)
SAVEPOINT s
INSERT INTO other.big SELECT n + 20000, m FROM other.big
UPDATE other.big SET m = 9 WHERE n % 2 = 0
TRUNCATE logs
ALTER TABLE other.big DROP COLUMN m
DROP TABLE logs
CREATE TABLE logs (other text)
SELECT count(*) FROM other.big WHERE n > 39990
ROLLBACK TO s
SELECT count(*), sum(m) FROM other.big
SELECT * FROM other.big WHERE n IN (5, 20005)
SELECT id FROM logs
INSERT INTO logs (id) SELECT n + 1 FROM other.big
SELECT count(*) FROM logs
ROLLBACK
SELECT id FROM logs
SELECT * FROM other.big
BEGIN ISOLATION LEVEL SERIALIZABLE
SET lock_timeout = 100
SELECT id FROM logs
SAVEPOINT s
SET lock_timeout = 200
SET TRANSACTION READ ONLY
INSERT INTO logs (id) VALUES (4)
ROLLBACK TO s
INSERT INTO logs (id) VALUES (4)
COMMIT
SHOW lock_timeout
