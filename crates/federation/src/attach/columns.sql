-- Privileges are not asked for: a table left out on one server would lose rows unnoticed.
WITH RECURSIVE bases (type, base_type, modifier) AS (
    SELECT oid, oid, -1 FROM pg_catalog.pg_type WHERE typtype <> 'd'
    UNION ALL
    SELECT t.oid, b.base_type, greatest(t.typtypmod, b.modifier)
    FROM pg_catalog.pg_type t JOIN bases b ON t.typbasetype = b.type
)
SELECT c.relname::text AS table_name,
       c.relkind IN ('r', 'm') OR (c.relkind = 'p' AND NOT EXISTS (
           SELECT FROM pg_catalog.pg_class WHERE relkind = 'f' AND relispartition)) AS is_stored,
       a.attname::text AS column_name,
       pg_catalog.format_type(a.atttypid, a.atttypmod) AS declared,
       b.base_type,
       greatest(a.atttypmod, b.modifier) AS modifier,
       coalesce(o.collisdeterministic, true) AS is_exact
FROM pg_catalog.pg_class c
JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
JOIN pg_catalog.pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
JOIN bases b ON b.type = a.atttypid
LEFT JOIN pg_catalog.pg_collation o ON o.oid = a.attcollation
WHERE n.nspname = $1 AND c.relkind IN ('r', 'p', 'v', 'm', 'f')
ORDER BY c.oid, a.attnum
