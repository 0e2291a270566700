-- A tour of Plait. It writes the database that it is run on, and tour-lineitem.parquet and
-- tour-part.parquet in the current directory:
--
--     cargo run --release --bin plait -- tour.plait -f examples/tour.sql

\echo == Load TPC-H: 8.7 million rows in eight tables, each with its primary key
DROP TABLE IF EXISTS region, nation, part, supplier, partsupp, customer, orders, lineitem;
\timing on
CALL tpch(1);

\echo == Change some rows. Each statement is atomic, and durable when it returns
INSERT INTO nation VALUES (25, 'ATLANTIS', 3, 'newly surveyed');
UPDATE supplier SET s_nationkey = 25, s_acctbal = s_acctbal + 0.10 WHERE s_suppkey <= 5;
UPDATE lineitem SET l_discount = 0 WHERE l_orderkey BETWEEN 1000 AND 3000;
DELETE FROM lineitem WHERE l_orderkey IN (SELECT o_orderkey FROM orders WHERE o_totalprice < 1000);

\echo == Close the database and open it again. The changes are there
\c
SELECT s_name, s_acctbal, n_name
FROM supplier JOIN nation ON n_nationkey = s_nationkey
WHERE n_name = 'ATLANTIS'
ORDER BY s_name;

\echo == Loaded rows lie in compressed segments, and new or changed ones in heap pages
SELECT table_name, total_rows, heap_rows, segments, bytes FROM plait.storage ORDER BY bytes DESC;

\echo == Write the same rows to Parquet
COPY lineitem TO 'tour-lineitem.parquet';
COPY part TO 'tour-part.parquet';

\echo == One query on the Parquet files, through DataFusion's reader...
SELECT p_mfgr, count(*) AS items, sum(l_extendedprice * (1 - l_discount)) AS revenue
FROM 'tour-lineitem.parquet' JOIN 'tour-part.parquet' ON p_partkey = l_partkey
WHERE l_shipdate >= DATE '1995-01-01' AND l_shipmode = 'AIR' AND p_size = 15
GROUP BY p_mfgr
ORDER BY p_mfgr;

\echo == ...and on Plait's tables
SELECT p_mfgr, count(*) AS items, sum(l_extendedprice * (1 - l_discount)) AS revenue
FROM lineitem JOIN part ON p_partkey = l_partkey
WHERE l_shipdate >= DATE '1995-01-01' AND l_shipmode = 'AIR' AND p_size = 15
GROUP BY p_mfgr
ORDER BY p_mfgr;

\echo == The work done since the database was reopened
SELECT name, value FROM plait.counters;
