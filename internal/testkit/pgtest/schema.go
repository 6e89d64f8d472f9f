package pgtest

import (
	"regexp"
	"testing"
)

// schemaSQL describes the current schema in the same words on every version of PostgreSQL, which pg_dump would not.
const schemaSQL = `
	WITH here AS (SELECT current_schema()::regnamespace::oid AS schema),
	tables AS (
	    SELECT 1 AS part, c.relname::text AS name, format(E'CREATE TABLE %I (\n%s\n);\n%s', c.relname,
	        concat_ws(E',\n',
	            (SELECT string_agg('    ' || concat_ws(' ', quote_ident(a.attname), format_type(a.atttypid, a.atttypmod),
	                        CASE WHEN a.attcollation <> t.typcollation THEN 'COLLATE ' || a.attcollation::regcollation END,
	                        CASE WHEN a.attstorage <> t.typstorage THEN 'STORAGE ' || replace(a.attstorage::text, 'e', 'EXTERNAL') END,
	                        CASE WHEN a.attnotnull THEN 'NOT NULL' END, 'DEFAULT ' || pg_get_expr(d.adbin, d.adrelid)), E',\n' ORDER BY a.attnum)
	             FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid LEFT JOIN pg_attrdef d ON (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
	             WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped),
	            (SELECT string_agg('    ' || pg_get_constraintdef(k.oid, true), E',\n' ORDER BY k.conname)
	             FROM pg_constraint k WHERE k.conrelid = c.oid AND k.contype <> 'n')),
	        (SELECT string_agg(definition || E';\n', '' ORDER BY definition COLLATE "C") FROM (
	             SELECT pg_get_indexdef(i.indexrelid, 0, true) FROM pg_index i
	             WHERE i.indrelid = c.oid AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = i.indexrelid)
	             UNION ALL SELECT pg_get_triggerdef(g.oid, true) FROM pg_trigger g WHERE g.tgrelid = c.oid AND NOT g.tgisinternal) d (definition))) AS text
	    FROM pg_class c, here WHERE c.relnamespace = schema AND c.relkind IN ('r', 'p', 'v', 'm', 'S')),
	routines AS (
	    SELECT p.proname::text,
	           format('%s %s(%s)%s', CASE p.prokind WHEN 'p' THEN 'PROCEDURE' ELSE 'FUNCTION' END, p.proname,
	                  regexp_replace(pg_get_function_identity_arguments(p.oid), '\mIN ', '', 'g'), ' RETURNS ' || pg_get_function_result(p.oid)) AS signature,
	           p.prosrc
	    FROM pg_proc p, here WHERE p.pronamespace = schema),
	all_parts (part, name, text) AS (
	    SELECT * FROM tables
	    UNION ALL SELECT 2, proname, format(E'CREATE %s AS $$%s$$;\n', signature, prosrc) FROM routines WHERE proname !~ $1
	    UNION ALL SELECT 3, t.typname::text, '-- TYPE ' || t.typname FROM pg_type t, here
	              WHERE t.typnamespace = schema AND t.typcategory <> 'A' AND t.typname ~ $1
	    UNION ALL SELECT 4, proname, '-- ' || signature FROM routines WHERE proname ~ $1)
	SELECT string_agg(text, E'\n' ORDER BY part, name COLLATE "C") || E'\n' FROM all_parts`

const routineSuffix = `_r[0-9a-f]{8}`

// Schema describes all that a store has put in its database, in the form of pg/schema.sql.
func Schema(t testing.TB, database string) string {
	t.Helper()
	const header = "-- A store's tables and functions, then the names of what pg/routines holds. This file is for reading:\n" +
		"-- tests compare it with a fresh and an upgraded database, and `go test ./pg -run Schema -update` rewrites it.\n\n"
	return header + regexp.MustCompile(routineSuffix).ReplaceAllString(Value[string](t, database, schemaSQL, routineSuffix+"$"), "")
}
