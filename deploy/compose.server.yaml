# One container with an S3 endpoint, for an application's own compose file. docs/deployment.md explains it.

services:
  s3:
    image: ${CLUSTER_IMAGE:-regrow:local}
    command: server /data --s3-listen 0.0.0.0:9000
    hostname: s3
    volumes: ["s3:/data"]
    ports: ["127.0.0.1:${S3_PORT:-9000}:9000"]
    environment:
      REGROW_S3_ACCESS_KEY: app
      REGROW_S3_SECRET_KEY: ${S3_SECRET_KEY:?choose a secret of at least 8 characters without spaces}
      REGROW_BUCKETS: uploads,backups
    healthcheck:
      test: [CMD, regrow, ping, --ready, "127.0.0.1:9000"]
      interval: 2s
      timeout: 10s
      start_period: 30s
    restart: unless-stopped

volumes:
  s3:
