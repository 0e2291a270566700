-- Powers of an even spread give the skew. Correlated columns are functions of one value.
CREATE VIEW spread AS SELECT value AS id,
    (value * 2654435761 % 1000003) / 1000003.0::float8 AS a,
    (value * value % 999983 * 40503 % 999983) / 999983.0::float8 AS b,
    (value * value % 1000033 * value % 1000033) / 1000033.0::float8 AS c
FROM generate_series(0, 2999999);

CREATE TABLE cities (id int PRIMARY KEY, country int, language int);
INSERT INTO cities SELECT id, floor(40 * a * a) AS country, floor(20 * a * a) AS language FROM spread WHERE id < 1000;

CREATE TABLE people (id int PRIMARY KEY, city int, age int, is_retired boolean, is_famous boolean);
INSERT INTO people SELECT id, floor(1000 * power(b, 3)) AS city, floor(15 + 70 * c) AS age, c > 0.72, id < 300
FROM spread WHERE id < 300000;

CREATE TABLE posts (id int PRIMARY KEY, author int, topic int, year int, has_video boolean);
INSERT INTO posts SELECT id, floor(300000 * power(a, 3)) AS author, floor(500 * power(b, 4)) AS topic,
    2000 + id / 40000 AS year, id > 900000
FROM spread WHERE id < 1000000;

CREATE TABLE topics (id int PRIMARY KEY, field int, is_popular boolean);
INSERT INTO topics SELECT id, id / 25, id < 5 FROM spread WHERE id < 500;

CREATE TABLE likes (person int, post int, stars int);
INSERT INTO likes SELECT floor(300000 * power(b, 2)) AS person, floor(1000000 * power(c, 2)) AS post,
    floor(5 - 5 * c) AS stars
FROM spread;

CREATE TABLE follows (follower int, followed int);
INSERT INTO follows SELECT floor(300000 * c) AS follower, floor(300000 * power(b, 4)) AS followed
FROM spread WHERE id < 1000000;

VACUUM
