-- The tables of pg_catalog. A row that says nothing of a column has its default.

CREATE TABLE pg_am (oid oid, amname name, amtype name);
CREATE TABLE pg_attrdef (oid oid, adrelid oid, adnum int2, adbin text);
CREATE TABLE pg_attribute (
    attrelid oid, attname name, atttypid oid, attstattarget int4 DEFAULT -1, attlen int2,
    attnum int2, attndims int4, atttypmod int4, attstorage name, attcompression name DEFAULT '',
    attnotnull bool, atthasdef bool, atthasmissing bool DEFAULT false, attidentity name,
    attgenerated name, attisdropped bool DEFAULT false, attislocal bool DEFAULT true,
    attinhcount int4 DEFAULT 0, attcollation oid, attacl text[], attoptions text[],
    attfdwoptions text[]
);
CREATE TABLE pg_class (
    oid oid, relname name, relnamespace oid, reltype oid DEFAULT 0, reloftype oid DEFAULT 0,
    relowner oid, relam oid, reltablespace oid DEFAULT 0, relpages int4 DEFAULT 0,
    reltuples real DEFAULT -1, reltoastrelid oid DEFAULT 0, relhasindex bool DEFAULT false,
    relisshared bool DEFAULT false, relpersistence name, relkind name, relnatts int2,
    relchecks int2 DEFAULT 0, relhasrules bool DEFAULT false, relhastriggers bool DEFAULT false,
    relhassubclass bool DEFAULT false, relrowsecurity bool DEFAULT false,
    relforcerowsecurity bool DEFAULT false, relispopulated bool DEFAULT true,
    relreplident name DEFAULT 'n', relispartition bool DEFAULT false, relacl text[],
    reloptions text[], relpartbound text
);
CREATE TABLE pg_collation (oid oid, collname name, collnamespace oid DEFAULT 11);
CREATE TABLE pg_constraint (
    oid oid, conname name, connamespace oid, contype name, condeferrable bool DEFAULT false,
    condeferred bool DEFAULT false, convalidated bool DEFAULT true, conrelid oid,
    contypid oid DEFAULT 0, conindid oid DEFAULT 0, conparentid oid DEFAULT 0,
    confrelid oid DEFAULT 0, confupdtype name DEFAULT ' ', confdeltype name DEFAULT ' ',
    confmatchtype name DEFAULT ' ', conislocal bool DEFAULT true, coninhcount int4 DEFAULT 0,
    connoinherit bool DEFAULT false, conkey int2[], confkey int2[]
);
CREATE TABLE pg_database (
    oid oid, datname name, datdba oid DEFAULT 10, encoding int4 DEFAULT 6,
    datlocprovider name DEFAULT 'c', datistemplate bool DEFAULT false,
    datallowconn bool DEFAULT true, datconnlimit int4 DEFAULT -1, dattablespace oid DEFAULT 1663,
    datcollate text DEFAULT 'C', datctype text DEFAULT 'C', daticulocale text, datacl text[]
);
CREATE TABLE pg_depend (
    classid oid DEFAULT 1259, objid oid, objsubid int4 DEFAULT 0, refclassid oid DEFAULT 1259,
    refobjid oid, refobjsubid int4, deptype name
);
CREATE TABLE pg_description (objoid oid, classoid oid, objsubid int4, description text);
CREATE TABLE pg_enum (oid oid, enumtypid oid, enumsortorder real, enumlabel name);
CREATE TABLE pg_index (
    indexrelid oid, indrelid oid, indnatts int2, indnkeyatts int2, indisunique bool,
    indnullsnotdistinct bool DEFAULT false, indisprimary bool, indisexclusion bool DEFAULT false,
    indimmediate bool DEFAULT true, indisclustered bool DEFAULT false, indisvalid bool DEFAULT true,
    indisready bool DEFAULT true, indislive bool DEFAULT true, indisreplident bool DEFAULT false,
    indkey int2[], indclass oid[], indoption text, indexprs text, indpred text
);
CREATE TABLE pg_indexes (
    schemaname name, tablename name, indexname name, tablespace name, indexdef text
);
CREATE TABLE pg_namespace (oid oid, nspname name, nspowner oid, nspacl text[]);
CREATE TABLE pg_roles (
    rolname name, rolsuper bool, rolinherit bool DEFAULT true, rolcreaterole bool,
    rolcreatedb bool DEFAULT false, rolcanlogin bool, rolreplication bool DEFAULT false,
    rolconnlimit int4 DEFAULT -1, rolpassword text DEFAULT '********', rolvaliduntil timestamptz,
    rolbypassrls bool DEFAULT false, rolconfig text[], oid oid
);
CREATE TABLE pg_sequence (
    seqrelid oid, seqtypid oid, seqstart int8, seqincrement int8, seqmax int8, seqmin int8,
    seqcache int8 DEFAULT 1, seqcycle bool
);
CREATE TABLE pg_settings (name text, setting text);
CREATE TABLE pg_tables (
    schemaname name, tablename name, tableowner name, tablespace name, hasindexes bool,
    hasrules bool DEFAULT false, hastriggers bool DEFAULT false, rowsecurity bool DEFAULT false
);
CREATE TABLE pg_tablespace (oid oid, spcname name, spcowner oid DEFAULT 10);
CREATE TABLE pg_type (
    oid oid, typname name, typnamespace oid DEFAULT 11, typowner oid DEFAULT 10, typlen int2,
    typtype name DEFAULT 'b', typcategory name, typisdefined bool DEFAULT true,
    typdelim name DEFAULT ',', typrelid oid DEFAULT 0, typelem oid DEFAULT 0,
    typarray oid DEFAULT 0, typinput name, typnotnull bool DEFAULT false,
    typbasetype oid DEFAULT 0, typtypmod int4 DEFAULT -1, typndims int4 DEFAULT 0,
    typcollation oid, typdefault text
);
CREATE TABLE pg_views (schemaname name, viewname name, viewowner name, definition text);

-- Plait has none of these things.

CREATE TABLE pg_auth_members (roleid oid, member oid, grantor oid, admin_option bool);
CREATE TABLE pg_extension (oid oid, extname name, extnamespace oid, extversion text);
CREATE TABLE pg_inherits (inhrelid oid, inhparent oid, inhseqno int4, inhdetachpending bool);
CREATE TABLE pg_matviews (schemaname name, matviewname name, matviewowner name, definition text);
CREATE TABLE pg_opclass (oid oid, opcmethod oid, opcname name, opcintype oid, opcdefault bool);
CREATE TABLE pg_partitioned_table (partrelid oid, partstrat name, partnatts int2);
CREATE TABLE pg_policy (oid oid, polname name, polrelid oid);
CREATE TABLE pg_proc (oid oid, proname name, pronamespace oid, prokind name);
CREATE TABLE pg_publication (oid oid, pubname name, puballtables bool);
CREATE TABLE pg_range (rngtypid oid, rngsubtype oid, rngmultitypid oid);
CREATE TABLE pg_rewrite (oid oid, rulename name, ev_class oid);
CREATE TABLE pg_statistic_ext (oid oid, stxrelid oid, stxname name);
CREATE TABLE pg_trigger (oid oid, tgrelid oid, tgname name, tgisinternal bool);
