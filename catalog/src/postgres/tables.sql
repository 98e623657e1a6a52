-- Makes a cluster's tables and functions, in one transaction. SCHEMA_NAME stands for the schema.
--
-- Each thing that a coordinator does is one call of one function. So it needs nothing of a
-- connection but a single transaction, and the server keeps the plans of the statements inside.
DO $tables$
BEGIN
    SET LOCAL lock_timeout = '500ms';

    -- CREATE SCHEMA IF NOT EXISTS would ask for the right to create one even if it exists.
    IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'SCHEMA_NAME') THEN
        CREATE SCHEMA "SCHEMA_NAME";
    END IF;

    CREATE TABLE "SCHEMA_NAME".regrow_format (version integer PRIMARY KEY);
    INSERT INTO "SCHEMA_NAME".regrow_format VALUES (2);

    CREATE TABLE "SCHEMA_NAME".regrow_leader (
        only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
        -- A random number for each term, and 0 while nobody leads.
        fence bigint NOT NULL DEFAULT 0,
        holder text NOT NULL DEFAULT '',
        -- How often the holder has renewed its lease, and how often it has written, in this term.
        renewals bigint NOT NULL DEFAULT 0,
        writes bigint NOT NULL DEFAULT 0
    );
    INSERT INTO "SCHEMA_NAME".regrow_leader DEFAULT VALUES;

    -- bytea has no collation. Some ranges of keys are queues, and a scan of one steps over its
    -- deleted rows until they are vacuumed, so that is done early.
    CREATE TABLE "SCHEMA_NAME".regrow_records (key bytea PRIMARY KEY, value bytea NOT NULL)
        WITH (autovacuum_vacuum_scale_factor = 0.02);

    -- Makes the commit of this transaction wait for the disk, and for the synchronous standbys.
    CREATE FUNCTION "SCHEMA_NAME".regrow_commit_durably() RETURNS void LANGUAGE plpgsql AS $function$
    BEGIN
        -- Some providers run without fsync, and keep the log durable in what passes for a standby.
        IF current_setting('fsync') = 'off' AND current_setting('synchronous_standby_names') = '' THEN
            RAISE 'it runs with fsync = off, so a power cut would lose objects: set fsync = on'
                USING ERRCODE = 'config_file_error';
        END IF;
        IF current_setting('synchronous_commit') NOT IN ('on', 'remote_apply') THEN
            PERFORM set_config('synchronous_commit', 'on', true);
        END IF;
        -- A warning is the only sign that the wait for a standby was cancelled.
        PERFORM set_config('client_min_messages', 'warning', true);
    END
    $function$;

    -- Takes the lead, if the leader's row is still as the caller saw it.
    CREATE FUNCTION "SCHEMA_NAME".regrow_claim(
        seen_fence bigint, seen_renewals bigint, seen_writes bigint, new_fence bigint, new_holder text
    ) RETURNS boolean LANGUAGE plpgsql SET lock_timeout = '500ms' AS $function$
    BEGIN
        PERFORM "SCHEMA_NAME".regrow_commit_durably();
        UPDATE "SCHEMA_NAME".regrow_leader SET fence = new_fence, holder = new_holder, renewals = 0, writes = 0
            WHERE fence = seen_fence AND renewals = seen_renewals AND writes = seen_writes;
        RETURN FOUND;
    END
    $function$;

    -- Shows that the leader lives. Returns the count of its writes, or null if it is deposed. Like
    -- regrow_release, it protects no data, so it need not wait for a disk.
    CREATE FUNCTION "SCHEMA_NAME".regrow_renew(own_fence bigint, OUT stored_writes bigint)
    LANGUAGE plpgsql SET lock_timeout = '500ms' AS $function$
    BEGIN
        PERFORM set_config('synchronous_commit', 'off', true);
        UPDATE "SCHEMA_NAME".regrow_leader SET renewals = renewals + 1 WHERE fence = own_fence
            RETURNING writes INTO stored_writes;
    END
    $function$;

    -- Gives the lead back. A copy that lacks some of the leader's writes stays in its name, so that
    -- the one coordinator that knows of them is the first to open it.
    CREATE FUNCTION "SCHEMA_NAME".regrow_release(own_fence bigint, own_writes bigint) RETURNS void
    LANGUAGE plpgsql SET lock_timeout = '500ms' AS $function$
    BEGIN
        PERFORM set_config('synchronous_commit', 'off', true);
        UPDATE "SCHEMA_NAME".regrow_leader SET fence = 0, holder = '' WHERE fence = own_fence AND writes >= own_writes;
    END
    $function$;

    -- Makes the leader's write of this number, if it is the next one or a repetition of the last.
    -- Returns the count of the leader's writes after that, or null if it is deposed.
    --
    -- The planner's settings here and in regrow_read keep a plan that was made for an empty table
    -- from scanning a full one.
    CREATE FUNCTION "SCHEMA_NAME".regrow_write(
        own_fence bigint, number bigint, put_keys bytea[], put_values bytea[], removed_keys bytea[],
        OUT stored_writes bigint
    ) LANGUAGE plpgsql
    SET lock_timeout = '2s' SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off
    AS $function$
    BEGIN
        PERFORM "SCHEMA_NAME".regrow_commit_durably();
        UPDATE "SCHEMA_NAME".regrow_leader SET writes = number
            WHERE only_row AND fence = own_fence AND writes IN (number - 1, number)
            RETURNING writes INTO stored_writes;
        IF NOT FOUND THEN
            SELECT writes INTO stored_writes FROM "SCHEMA_NAME".regrow_leader WHERE only_row AND fence = own_fence;
            RETURN;
        END IF;
        DELETE FROM "SCHEMA_NAME".regrow_records WHERE key = ANY (removed_keys);
        INSERT INTO "SCHEMA_NAME".regrow_records SELECT * FROM unnest(put_keys, put_values)
            ON CONFLICT (key) DO UPDATE SET value = excluded.value;
    END
    $function$;

    -- Returns the first records in a range, with the count of the leader's writes that they reflect,
    -- which is null if it is deposed. A stable function sees one snapshot throughout.
    CREATE FUNCTION "SCHEMA_NAME".regrow_read(
        own_fence bigint, first_key bytea, end_key bytea, most bigint,
        OUT stored_writes bigint, OUT found_keys bytea[], OUT found_values bytea[]
    ) LANGUAGE plpgsql STABLE
    SET lock_timeout = '2s'
    SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_sort = off SET jit = off
    AS $function$
    BEGIN
        -- A pooler may have led an open connection to a standby.
        IF pg_is_in_recovery() THEN
            RAISE 'it is a standby' USING ERRCODE = 'read_only_sql_transaction';
        END IF;
        SELECT (SELECT writes FROM "SCHEMA_NAME".regrow_leader WHERE only_row AND fence = own_fence),
               coalesce(array_agg(key), '{}'), coalesce(array_agg(value), '{}')
            INTO stored_writes, found_keys, found_values
            FROM (
                SELECT key, value FROM "SCHEMA_NAME".regrow_records
                    WHERE key >= first_key AND key < end_key ORDER BY key LIMIT most
            ) AS page;
    END
    $function$;
END
$tables$
