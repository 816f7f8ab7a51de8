# docs/install.md shows how to run this image.
FROM --platform=$BUILDPLATFORM golang:1.26-alpine AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH
ARG VERSION=devel
RUN go run ./internal/dist -version "$VERSION" "$TARGETOS/$TARGETARCH" \
	&& mkdir /release \
	&& tar -xzf dist/annal_*.tar.gz -C /release --strip-components 1

FROM alpine:3.22
# Agents and key sets need the certificate authorities, and the health check needs curl.
RUN apk add --no-cache ca-certificates curl \
	&& addgroup -S -g 10001 annal \
	&& adduser -S -D -H -u 10001 -G annal -h /var/lib/annal annal \
	&& mkdir -m 700 /var/lib/annal \
	&& chown annal:annal /var/lib/annal
COPY --from=build /release/annal /usr/local/bin/
COPY --from=build /release/LICENSE /release/THIRD-PARTY-NOTICES.txt /usr/share/doc/annal/
USER 10001:10001

# The volume holds annal.yaml, annal-data, and the original that a repair keeps beside it.
WORKDIR /var/lib/annal
VOLUME /var/lib/annal

# Beyond loopback the server starts only with credentials: run "init" first.
ENV ANNAL_LISTEN=0.0.0.0:7741
EXPOSE 7741
HEALTHCHECK --start-period=1m --timeout=5s CMD probe="127.0.0.1:${ANNAL_LISTEN##*:}/healthz"; \
	curl -fs --noproxy '*' "http://$probe" || curl -fsSk --noproxy '*' "https://$probe"
ENTRYPOINT ["annal"]
CMD ["serve"]
