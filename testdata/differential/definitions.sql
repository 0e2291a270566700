-- ALTER TABLE, indexes, and the views that must follow.
CREATE TABLE pots (id integer, herb text, depth numeric(5,2) CHECK (depth > 0))
INSERT INTO pots VALUES (1, 'sage', 10.55), (2, 'mint', 0.4), (2, NULL, NULL)
CREATE VIEW all_pots AS SELECT * FROM pots
CREATE VIEW herbs AS SELECT upper(pots.herb) AS loud FROM pots WHERE id > 0
CREATE VIEW louder AS SELECT loud || '!' AS text FROM herbs
CREATE OR REPLACE VIEW herbs AS SELECT upper(pots.herb) AS loud, id FROM pots WHERE id > 0
ALTER TABLE pots ADD PRIMARY KEY (id)
CREATE UNIQUE INDEX ON pots (id)
ALTER TABLE pots ALTER COLUMN herb SET NOT NULL
ALTER TABLE pots ADD CHECK (id < 2)
ALTER TABLE pots ADD COLUMN shelf integer NOT NULL
ALTER TABLE pots ADD COLUMN herb text
ALTER TABLE pots ADD COLUMN IF NOT EXISTS herb text
ALTER TABLE pots ADD COLUMN shelf integer DEFAULT 'x'
ALTER TABLE pots ADD COLUMN shelf integer DEFAULT 0 CHECK (shelf > 0)
ALTER TABLE pots ADD COLUMN shelf integer NOT NULL DEFAULT 1 + 1, ADD COLUMN code serial UNIQUE, ALTER COLUMN shelf SET DEFAULT 9
ALTER TABLE pots ADD COLUMN luck float8 DEFAULT random()
INSERT INTO pots (id) VALUES (4)
SELECT count(DISTINCT luck), sum(shelf), sum(code) FROM pots
ALTER TABLE pots DROP COLUMN luck, DROP COLUMN IF EXISTS luck
SELECT * FROM all_pots
ALTER TABLE pots RENAME COLUMN herb TO plant
ALTER TABLE pots RENAME COLUMN depth TO herb
ALTER TABLE pots RENAME COLUMN id TO plant
ALTER TABLE pots RENAME COLUMN nothing_such TO other
ALTER TABLE pots RENAME TO tubs
CREATE TABLE pots (other integer)
SELECT * FROM louder
SELECT * FROM all_pots
INSERT INTO tubs (herb) VALUES (-1)
ALTER TABLE tubs RENAME TO pots
ALTER TABLE tubs DROP COLUMN herb
ALTER TABLE tubs ALTER COLUMN herb TYPE integer
DROP VIEW all_pots
ALTER TABLE tubs ALTER COLUMN herb TYPE integer
ALTER TABLE tubs ALTER COLUMN herb TYPE numeric(2,1)
ALTER TABLE tubs ALTER COLUMN herb TYPE integer USING ceil(herb) + id
ALTER TABLE tubs ALTER COLUMN code TYPE bigint USING 1
ALTER TABLE tubs ALTER COLUMN shelf TYPE text, ALTER COLUMN shelf DROP NOT NULL, ALTER COLUMN shelf DROP DEFAULT
INSERT INTO tubs (id) VALUES (5) RETURNING id, shelf
SELECT id, plant, herb, shelf FROM tubs
ALTER TABLE tubs DROP COLUMN plant CASCADE
SELECT * FROM louder
ALTER TABLE tubs DROP CONSTRAINT deep
ALTER TABLE tubs DROP CONSTRAINT pots_depth_check
ALTER TABLE tubs DROP CONSTRAINT IF EXISTS pots_depth_check
ALTER TABLE tubs ADD CONSTRAINT by_code PRIMARY KEY (code)
ALTER TABLE tubs ALTER COLUMN code DROP NOT NULL
ALTER TABLE tubs DROP COLUMN code
SELECT nextval('pots_code_seq')
ALTER TABLE IF EXISTS nowhere ADD COLUMN a integer
ALTER TABLE nowhere ADD COLUMN a integer
CREATE INDEX by_id ON tubs (id DESC, herb)
CREATE INDEX by_id ON pots (other)
CREATE INDEX IF NOT EXISTS by_id ON pots (other)
CREATE INDEX ON tubs (nothing_such)
DROP TABLE by_id
DROP INDEX tubs
DROP INDEX by_id
DROP INDEX by_id
DROP INDEX IF EXISTS by_id
-- A new type must suit the keys on both sides.
CREATE TABLE owners (id numeric(4,1) PRIMARY KEY)
CREATE TABLE pets (owner numeric(4,1) REFERENCES owners)
INSERT INTO owners VALUES (1.0), (2.5)
INSERT INTO pets VALUES (2.5)
ALTER TABLE owners ALTER COLUMN id TYPE numeric(6,1) USING id + 1
ALTER TABLE pets ALTER COLUMN owner TYPE text
ALTER TABLE owners ALTER COLUMN id TYPE numeric(6,1)
DELETE FROM owners
-- Temporary tables come first, and end with their transaction if asked to.
CREATE TEMP TABLE pets (name text PRIMARY KEY, id serial)
INSERT INTO pets VALUES ('rex')
SELECT * FROM pets, public.pets AS stored
UPDATE pg_temp.pets SET name = 'max' RETURNING *
CREATE TEMP VIEW named AS SELECT name FROM pets
SELECT * FROM named
CREATE TEMP TABLE public.bad (a integer)
CREATE TABLE bad (name text REFERENCES pets)
DROP TABLE pets CASCADE
SELECT * FROM pets
BEGIN
CREATE TEMP TABLE brief (a integer) ON COMMIT DROP
INSERT INTO brief VALUES (1)
COMMIT
SELECT * FROM brief
CREATE TEMPORARY TABLE copied AS SELECT * FROM owners
SELECT * FROM copied
-- As a dump spells a trim.
SELECT TRIM(BOTH FROM ' a '::text) AS a, TRIM(LEADING FROM ' b ') AS b, TRIM(TRAILING FROM ' c ') AS c, TRIM(BOTH 'x' FROM 'xdx') AS d
SELECT timestamp '2024-02-28 12:00' + '1 day' AS later, timestamp '2024-02-28' + NULL AS unknown
SELECT count(*) AS n FROM (VALUES (1.23::numeric(10,2), 7), (4.5, 8)) v (price, k) WHERE price = ANY('{1.234, 4.5}') AND k = ANY('{7,8}')
SELECT k FROM (VALUES (1.23::numeric(10,2), 7), (4.5, 8), (4, 9)) v (price, k) WHERE price = ANY('{1.234, 4.5}'::numeric(38,3)[])
SELECT k FROM (VALUES (1.23::numeric(10,2), 7), (4.5, 8), (4, 9)) v (price, k) WHERE price = ANY('{1, 4}'::numeric(38,0)[])
SELECT k FROM (VALUES (1.23::numeric(10,2), 7), (4.5, 8), (4, 9)) v (price, k) WHERE k = ANY('{7.5, 8}'::numeric(38,30)[])
SELECT d FROM (VALUES (1e300::float8), (0.5::float8)) v (d) WHERE d = ANY(ARRAY[0.5, 1.5])
SELECT k FROM (VALUES ('1.00000000000000000001'::numeric(30,20), 1), ('1'::numeric(30,20), 2), ('25'::numeric(30,20), 3)) v (x, k) WHERE x = ANY('{1}')
SELECT k FROM (VALUES ('1.00000000000000000001'::numeric(30,20), 1), ('1'::numeric(30,20), 2), ('25'::numeric(30,20), 3)) v (x, k) WHERE x = ANY('{1.00000000000000000001}')
SELECT k FROM (VALUES ('1.00000000000000000001'::numeric(30,20), 1), ('1'::numeric(30,20), 2), ('25'::numeric(30,20), 3)) v (x, k) WHERE x = ANY('{NULL, "2.5e1", -3}')
SELECT k FROM (VALUES ('1.00000000000000000001'::numeric(30,20), 1), ('1'::numeric(30,20), 2), ('25'::numeric(30,20), 3)) v (x, k) WHERE x = ANY('{}')
-- Names that other grammars reserve for indexes.
CREATE TABLE pairs (key text, index integer, spatial integer, PRIMARY KEY (key))
ALTER TABLE pairs ADD fulltext text
INSERT INTO pairs (key, index, spatial, fulltext) VALUES ('a', 1, 2, 'b')
SELECT key, index, spatial, fulltext FROM pairs WHERE (index = 1)
