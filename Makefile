FUZZTIME ?= 10s
FUZZPKGS ?= ./...
TARGETS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64

.PHONY: build dist test race lint fuzz ci bench cluster

# VERSION=v1.2.3 overrides the version that Go takes from git.
build:
	CGO_ENABLED=0 go build -ldflags "-X github.com/annal-project/annal/internal/cli.version=$(VERSION)" -o bin/ ./cmd/annal

# One archive in dist/ for each of TARGETS; see docs/install.md.
dist:
	go run ./internal/dist -version "$(VERSION)" $(TARGETS)

test:
	go test ./...

race:
	go test -race -timeout 30m ./...

lint:
	.ci/run format vet lint

# Go fuzzes one target at a time, so each gets FUZZTIME in turn.
fuzz:
	@set -e; packages=$$(go list $(FUZZPKGS)); for package in $$packages; do \
		targets=$$(go test -list '^Fuzz' $$package); \
		for target in $$(echo "$$targets" | grep '^Fuzz'); do \
			echo "== $$package $$target"; \
			go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$package; \
		done; \
	done

ci:
	.ci/run

bench:
	cd bench && go run . $(BENCHFLAGS)

# Three NATS servers and three nodes on loopback, until Ctrl-C; see docs/cluster.md.
cluster: build
	go build -o bin/ ./internal/localcluster
	@bin/localcluster bin/annal
