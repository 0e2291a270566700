-- Enums: their order, their uses, and changes to their labels.
CREATE TYPE stage AS ENUM ('seed', 'sprout', 'it''s ripe')
CREATE TYPE stage AS ENUM ('other')
CREATE TYPE colour AS ENUM ('red', 'green')
CREATE TABLE stages (stage stage PRIMARY KEY, days integer)
INSERT INTO stages VALUES ('seed', 7), ('sprout', 30), ('it''s ripe', NULL)
CREATE TABLE plants (id integer PRIMARY KEY, stage stage NOT NULL DEFAULT 'seed' REFERENCES stages, past stage[], tint colour DEFAULT 'green'::colour CHECK (tint <> 'red' OR id > 0))
CREATE INDEX ON plants (stage, id)
INSERT INTO plants (id) VALUES (1)
INSERT INTO plants VALUES (2, 'it''s ripe', '{seed,sprout}', 'red'), (3, 'sprout', ARRAY['seed'::stage], NULL)
INSERT INTO plants VALUES (4, 'wilted')
INSERT INTO plants VALUES (-4, 'seed', NULL, 'red')
INSERT INTO plants (id, stage) VALUES (4, 'red'::colour)
CREATE VIEW growing AS SELECT id, stage FROM plants WHERE stage > 'seed'::stage
SELECT id, stage, past, tint FROM plants ORDER BY stage DESC LIMIT 5
SELECT id FROM plants WHERE stage = 'sprout'
SELECT id FROM plants WHERE stage >= 'sprout' AND stage < 'it''s ripe'
SELECT id FROM plants WHERE stage BETWEEN 'seed' AND 'sprout'
SELECT id FROM plants WHERE stage IN ('seed', 'it''s ripe')
SELECT id FROM plants WHERE stage = ANY('{seed,sprout}')
SELECT id FROM plants WHERE 'seed' = ANY(past)
SELECT id FROM plants WHERE stage = 'wilted'
SELECT id FROM plants WHERE tint IS NULL OR tint IS DISTINCT FROM 'green'
SELECT min(stage), max(stage), count(DISTINCT stage) FROM plants
SELECT tint, count(*) FROM plants GROUP BY tint
SELECT id, days FROM plants JOIN stages USING (stage)
SELECT stage::text || '!', length(stage::text), CASE stage WHEN 'seed' THEN 1 ELSE 0 END, coalesce(tint, 'red') FROM plants
SELECT enum_range(NULL::stage), 'sprout'::stage < 'it''s ripe', to_jsonb('red'::colour), pg_typeof('red'::colour)::text
SELECT unnest(enum_range(NULL::colour))
SELECT id, rank() OVER (ORDER BY stage) FROM plants
UPDATE plants SET stage = 'sprout' WHERE id = 1 RETURNING stage
INSERT INTO stages VALUES ('seed', 8) ON CONFLICT (stage) DO UPDATE SET days = excluded.days RETURNING *
BEGIN; ALTER TYPE stage ADD VALUE 'gone'; ROLLBACK
SELECT 'gone'::stage
ALTER TYPE stage ADD VALUE 'soaked' AFTER 'seed'
ALTER TYPE stage ADD VALUE 'packed' BEFORE 'seed'
ALTER TYPE stage ADD VALUE 'wilted'
ALTER TYPE stage ADD VALUE 'wilted'
ALTER TYPE stage ADD VALUE IF NOT EXISTS 'wilted'
ALTER TYPE stage ADD VALUE 'x' AFTER 'nothing'
ALTER TYPE nothing ADD VALUE 'x'
INSERT INTO plants VALUES (4, 'soaked')
INSERT INTO stages VALUES ('soaked', 1), ('packed', 0)
INSERT INTO plants VALUES (4, 'soaked'), (5, 'packed'), (6, DEFAULT)
SELECT id, stage, past FROM plants ORDER BY stage, id LIMIT 9
SELECT * FROM growing
ALTER TYPE stage RENAME VALUE 'sprout' TO 'shoot'
ALTER TYPE colour RENAME VALUE 'green' TO 'olive'
ALTER TYPE stage RENAME TO phase
INSERT INTO plants (id) VALUES (7)
SELECT *, stage = 'shoot'::phase FROM plants
SELECT * FROM growing
DELETE FROM stages WHERE stage = 'shoot'
SELECT typname, enumlabel FROM pg_type t JOIN pg_enum e ON e.enumtypid = t.oid ORDER BY typname, enumsortorder LIMIT 20
SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute WHERE attrelid = 'plants'::regclass AND attnum > 0
SELECT column_name, data_type, udt_name FROM information_schema.columns WHERE table_name = 'plants'
CREATE TABLE notes AS SELECT id, stage::text AS stage, tint FROM plants
ALTER TABLE notes ALTER COLUMN stage TYPE phase USING stage::phase
SELECT * FROM notes WHERE stage < 'seed'
DROP TYPE colour
DROP TYPE colour CASCADE
DROP TYPE colour
DROP TYPE IF EXISTS colour
SELECT * FROM notes
CREATE SCHEMA shed; CREATE TYPE shed.tool AS ENUM ('hoe'); CREATE TABLE shed.rack (tool shed.tool); INSERT INTO shed.rack VALUES ('hoe')
SELECT tool = 'hoe'::shed.tool FROM shed.rack
DROP SCHEMA shed CASCADE
CREATE TYPE step AS ENUM ('a', 'b', 'c')
CREATE TABLE walks (id integer, one step, many step[] DEFAULT '{a,b,NULL}', doc jsonb)
ALTER TYPE step RENAME VALUE 'a' TO 'it''s "z"'; ALTER TYPE step RENAME VALUE 'b' TO 'a'
INSERT INTO walks (id, one, doc) VALUES (1, 'c', '[1]'), (2, 'a', '[]') RETURNING many
SELECT one FROM walks UNION SELECT 'it''s "z"' ORDER BY 1
SELECT 'a' UNION ALL SELECT one FROM walks ORDER BY 1
SELECT doc FROM walks UNION ALL SELECT '{"b":1,"a":2}'
SELECT * FROM (VALUES ('c', '{"b":1,"a":2}'), ('a'::step, '1'::jsonb)) v ORDER BY 1
SELECT array_append(many, 'c'), array_prepend('c', many), array_append(ARRAY[1], '2') FROM walks
SELECT id, lag(one, 1, 'a') OVER (ORDER BY id) FROM walks
SELECT enum_first(NULL::step), enum_last(NULL::step)
