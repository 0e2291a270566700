-- Generated columns, partial indexes and indexes on expressions.
CREATE TABLE lines (id integer PRIMARY KEY, note text, qty integer, cents integer, total integer GENERATED ALWAYS AS (qty * cents) STORED CHECK (total < 1000))
CREATE UNIQUE INDEX lines_total ON lines (total)
INSERT INTO lines (id, qty, cents) VALUES (1, 2, 150)
INSERT INTO lines (id, qty, cents) VALUES (2, 3, 100)
INSERT INTO lines VALUES (2, 'b', 3, 101, DEFAULT) RETURNING total
INSERT INTO lines VALUES (3, 'c', 3, 102, 306)
INSERT INTO lines OVERRIDING SYSTEM VALUE VALUES (3, 'c', 3, 102, 306)
INSERT INTO lines (id, qty, cents) VALUES (3, 100, 100)
UPDATE lines SET total = 1
UPDATE lines SET qty = 4 WHERE id = 2 RETURNING total
UPDATE lines SET total = DEFAULT WHERE id = 2 RETURNING total
SELECT id FROM lines WHERE total = 404
INSERT INTO lines (id, qty, cents) VALUES (2, 1, 7) ON CONFLICT (id) DO UPDATE SET cents = excluded.total RETURNING total
ALTER TABLE lines DROP COLUMN note
ALTER TABLE lines RENAME COLUMN qty TO count
ALTER TABLE lines ADD COLUMN label text NOT NULL GENERATED ALWAYS AS ('#' || id::text) STORED
INSERT INTO lines (id, count, cents) VALUES (3, 5, 5)
SELECT * FROM lines
ALTER TABLE lines ALTER COLUMN cents TYPE bigint
ALTER TABLE lines ALTER COLUMN total SET DEFAULT 1
ALTER TABLE lines ADD COLUMN twice integer GENERATED ALWAYS AS (total * 2) STORED
ALTER TABLE lines ADD COLUMN luck float8 GENERATED ALWAYS AS (random()) STORED
ALTER TABLE lines ADD COLUMN today date GENERATED ALWAYS AS (current_date) STORED
ALTER TABLE lines DROP COLUMN cents CASCADE
SELECT * FROM lines
CREATE TABLE users (spare integer, id integer PRIMARY KEY, email text, gone boolean NOT NULL DEFAULT false, data jsonb, seen timestamptz)
INSERT INTO users (id, email, gone, data) VALUES (1, 'Ann@a.test', true, '{"n": "x"}'), (2, 'ann@a.test', false, '{"n": 2}'), (3, NULL, false, NULL)
CREATE UNIQUE INDEX users_email ON users (lower(email))
CREATE UNIQUE INDEX users_email ON users (lower(email)) WHERE NOT gone
CREATE INDEX users_n ON users (((data ->> 'n')::integer))
CREATE INDEX users_n ON users (((data ->> 'n')::integer), id) WHERE NOT gone AND data IS NOT NULL
CREATE INDEX users_gone ON users (id) WHERE gone
CREATE INDEX ON users ((seen::date))
CREATE INDEX ON users (id) WHERE seen < now()
CREATE INDEX ON users (id) WHERE id
CREATE INDEX ON users (lower(nothing))
CREATE INDEX ON users (((seen AT TIME ZONE 'UTC')::date))
ALTER TABLE users DROP COLUMN spare
INSERT INTO users (id, email) VALUES (4, 'ANN@a.test')
INSERT INTO users (id, email, gone) VALUES (4, 'ANN@a.test', true)
INSERT INTO users (id, email) VALUES (5, NULL)
UPDATE users SET gone = false WHERE id = 4
UPDATE users SET gone = NOT gone WHERE id = 2
UPDATE users SET gone = false WHERE id = 4
INSERT INTO users (id, email) VALUES (6, 'ann@A.test') ON CONFLICT DO NOTHING
INSERT INTO users (id, email) VALUES (6, 'ann@A.test') ON CONFLICT (lower(email)) DO NOTHING
INSERT INTO users (id, email) VALUES (6, 'ann@A.test') ON CONFLICT (email) WHERE NOT gone DO NOTHING
INSERT INTO users (id, email) VALUES (6, 'ann@A.test') ON CONFLICT (lower(email)) WHERE NOT gone DO UPDATE SET email = excluded.email RETURNING id
INSERT INTO users (id, email, gone) VALUES (7, 'ann@a.test', true), (8, 'bob@a.test', false) ON CONFLICT ((lower(users.email))) WHERE gone = false DO NOTHING
INSERT INTO users (id, email) VALUES (8, 'cy@a.test') ON CONFLICT (id) WHERE id > 0 DO NOTHING
SELECT id FROM users WHERE lower(email) = 'ann@a.test'
SELECT id FROM users WHERE lower(email) = 'ann@a.test' AND NOT gone
SELECT id FROM users WHERE lower(email) > 'b' AND NOT gone
SELECT id FROM users WHERE gone ORDER BY id DESC LIMIT 2
SELECT id FROM users ORDER BY id DESC LIMIT 2
SELECT max(id) FROM users WHERE gone
ALTER TABLE users RENAME COLUMN email TO mail
ALTER TABLE users ALTER COLUMN mail TYPE varchar(20)
INSERT INTO users (id, mail) VALUES (9, 'BOB@a.test')
DELETE FROM users WHERE lower(mail) = 'bob@a.test' AND NOT gone
INSERT INTO users (id, mail) VALUES (9, 'BOB@a.test')
CREATE TABLE posts (author text REFERENCES users (mail))
SELECT * FROM users
ALTER TABLE users DROP COLUMN gone
SELECT count(*) FROM pg_indexes WHERE tablename = 'users'
