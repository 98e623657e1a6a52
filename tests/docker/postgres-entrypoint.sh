#!/bin/sh
# Stands in for the start of the official PostgreSQL image, for the variables that the compose file sets.
set -eu
if [ ! -s "$PGDATA/PG_VERSION" ]; then
    chown postgres "$PGDATA"
    echo "$POSTGRES_PASSWORD" >/password
    setpriv --reuid=postgres initdb --username="$POSTGRES_USER" --pwfile=/password
    echo "host all all all scram-sha-256" >>"$PGDATA/pg_hba.conf"
    echo "CREATE DATABASE $POSTGRES_DB" | setpriv --reuid=postgres postgres --single postgres
fi
exec setpriv --reuid=postgres postgres -h '*' -k ''
