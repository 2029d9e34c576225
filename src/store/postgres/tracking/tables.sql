-- Describes the tables whose oids are $1, after the views `relation` and `trigger`. Each subquery is
-- a lookup in an index, and OFFSET 0 keeps it one, so that the cost grows only with those tables.
SELECT json_build_object(
    'name', name, 'place', place, 'is_ordinary', is_ordinary, 'is_partitioned', relkind = 'p',
    'columns', columns, 'virtual_columns', virtual_columns, 'domain_columns', domain_columns,
    'key', ARRAY(SELECT attname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
        WHERE conrelid = t.oid AND contype = 'p' ORDER BY array_position(conkey, attnum)),
    'has_deferrable_key', EXISTS (SELECT FROM pg_constraint WHERE conrelid = t.oid AND contype = 'p' AND condeferrable OFFSET 0),
    'partitions', partitions, 'is_unlogged', is_unlogged, 'has_foreign_partition', has_foreign_partition,
    'heirs', ARRAY(SELECT name FROM pg_inherits, LATERAL (SELECT name FROM relation WHERE oid = inhrelid AND is_ordinary OFFSET 0) it
        WHERE inhparent = t.oid),
    'triggers', ARRAY(SELECT to_json(it) FROM unnest(tree) member, LATERAL (SELECT * FROM trigger WHERE tgrelid = member OFFSET 0) it),
    'was_altered_since_restore', EXISTS (
        SELECT FROM pg_trigger, (SELECT xmin AS written, attnum, row_number() OVER (ORDER BY attnum) AS position
            FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped) it
        WHERE tgrelid = t.oid AND tgname = '!rowwatch_row' AND age(written) BETWEEN 0 AND age(pg_trigger.xmin) - 1::bigint
            AND (was_rewritten OR attnum != position) OFFSET 0),
    'fingerprint', json_build_object('oid', t.oid::bigint, 'files', files,
        'definitions', (SELECT md5(concat(array_agg(written ORDER BY member, attnum))) FROM unnest(tree) member,
            LATERAL (SELECT attnum, xmin::text AS written FROM pg_attribute WHERE attrelid = member AND attnum > 0 OFFSET 0) it),
        'facts', (
            WITH RECURSIVE used (type) AS (
                -- Types below 16384 are built in, and never change.
                SELECT atttypid FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0 AND atttypid >= 16384
                UNION SELECT part FROM used, LATERAL (SELECT * FROM pg_type WHERE oid = type OFFSET 0) it, unnest(
                    ARRAY[typbasetype, typelem] || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0)
                    || ARRAY(SELECT rngsubtype FROM pg_range WHERE type IN (rngtypid, rngmultitypid))
                ) part WHERE part >= 16384
            )
            SELECT coalesce(json_object_agg(subject, fact), '{}') FROM (
                SELECT 'column ' || attname, concat(attnum, ' ',
                    (SELECT oid FROM pg_attrdef WHERE (adrelid, adnum) = (attrelid, attnum) AND attgenerated = 'v'))
                FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped
                UNION ALL SELECT 'key', oid::text FROM pg_constraint WHERE conrelid = t.oid AND contype = 'p'
                UNION ALL SELECT 'partition ' || member, (SELECT min(xmin::text) FROM pg_inherits WHERE inhrelid = member)
                FROM unnest(tree[2:]) member
                UNION ALL SELECT 'label ' || oid, enumlabel FROM used, LATERAL (SELECT * FROM pg_enum WHERE enumtypid = type OFFSET 0) it
                UNION ALL SELECT 'fields ' || type, array_to_string(ARRAY(
                    SELECT attname FROM pg_attribute WHERE attrelid = (SELECT typrelid FROM pg_type WHERE oid = type) AND attnum > 0
                    ORDER BY attnum), ',') FROM used
            ) it (subject, fact)))
)::text
FROM unnest($1) WITH ORDINALITY AS given (wanted, n),
LATERAL (SELECT * FROM relation WHERE oid = wanted OFFSET 0) t,
LATERAL (SELECT t.oid || CASE WHEN relkind = 'p' THEN ARRAY(SELECT relid::oid FROM pg_partition_tree(t.oid) WHERE level > 0) END AS tree
    OFFSET 0) AS with_partitions,
LATERAL (
    SELECT coalesce(array_agg(place ORDER BY place COLLATE "C") FILTER (WHERE oid != t.oid AND relkind != 'f'), '{}') AS partitions,
        md5(concat(array_agg(relfilenode ORDER BY oid))) AS files, bool_or(relfilenode NOT IN (0, oid)) AS was_rewritten,
        bool_or(relpersistence = 'u') AS is_unlogged, bool_or(relkind = 'f') AS has_foreign_partition
    FROM unnest(tree) member, LATERAL (SELECT * FROM relation WHERE oid = member OFFSET 0) it
) AS storage,
LATERAL (
    SELECT coalesce(json_agg(json_build_array(attname, concat(typname, ' ', atttypmod)) ORDER BY attnum), '[]') AS columns,
        coalesce(array_agg(attname) FILTER (WHERE attgenerated = 'v'), '{}') AS virtual_columns,
        coalesce(array_agg(attname) FILTER (WHERE typtype = 'd' AND typoutput::oid IN
            ('byteaout'::regproc, 'float4out'::regproc, 'float8out'::regproc, 'numeric_out'::regproc)), '{}') AS domain_columns
    FROM pg_attribute, LATERAL (SELECT * FROM pg_type WHERE oid = atttypid OFFSET 0) it
    WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped
) AS attributes
ORDER BY n
