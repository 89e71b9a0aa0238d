# From the repository's root: docker build -f deploy/container/Dockerfile -t locokv .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN deploy/debian/build /package

FROM debian:bookworm-slim
COPY --from=build /package /package
RUN apt-get update \
  && apt-get install --yes --no-install-recommends /package/*.deb ibverbs-providers \
  && rm -rf /package /var/lib/apt/lists/*
COPY --chmod=644 deploy/container/locokv.toml /etc/locokv/locokv.toml
USER locokv
VOLUME /var/lib/locokv
EXPOSE 6379 7100 9101
# A node answers no command until it has joined its cluster.
HEALTHCHECK --start-period=1m CMD REDISCLI_AUTH="$LOCOKV_NODE_PASSWORD" locokv-cli EXISTS health-check
CMD ["locokv-server", "--config", "/etc/locokv/locokv.toml"]
