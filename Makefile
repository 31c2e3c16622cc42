GO ?= go
GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := $(CURDIR)/.tools/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint
APIDIFF_VERSION := v0.0.0-20261121134650-e1094eeca1b5
APIDIFF := $(CURDIR)/.tools/apidiff-$(APIDIFF_VERSION)/apidiff
GOTESTSUM_VERSION := v1.12.3
GOTESTSUM := $(CURDIR)/.tools/gotestsum-$(GOTESTSUM_VERSION)/gotestsum
NFPM_VERSION := v2.48.0
NFPM := $(CURDIR)/.tools/nfpm-$(NFPM_VERSION)/nfpm

# This is go test with one line for each package, then each failure and each skip with its reason.
# It leaves vet to make lint, as vet would analyse all of gVisor once for each set of flags.
TEST := $(GOTESTSUM) --format pkgname --format-hide-empty-pkg --raw-command -- $(GO) test -json -vet=off

# make test RACE=1, which CI runs, has the race detector watch the unit tests and the binary. That compiles
# everything twice. It would make these tests ten times as slow, as they do long sums on a fake clock or
# read long files, so only make soak runs them with it.
LONG := Test($(subst $() ,|,$(strip \
	TablesConverge WithoutLossAWanted ATreeOfProxies WhatAProxyForwards DirectDeliveryIsInvisible ListenerMatchesModel \
	TheBudgetBoundsTheHeap TheDefaultLimits MemoryThatALinkGivesUp ReflectedPacketsAreRemembered AReflectedPacketThatIsLong \
	AnEndlessFile AnEndlessPipe APipeThatRepeats LittleIsHeldOfAPipe ALongFileThatEnds NamesAreBounded)))
LONG_PACKAGES = $(sort $(dir $(shell grep -rlE --include='*_test.go' '^func $(LONG)' ./cmd ./docs ./mldproto ./stack ./tapdev)))

# The tests in e2e mostly wait on protocol timers, so more run at once than there are cores.
# Packages take turns, so that a busy one does not upset another's timing.
E2E_TEST := $(TEST) -count=1 -p 1 -parallel 8 -timeout 20m

# The packages of e2e that check a release. Each compiles gVisor again, in ways of its own.
RELEASE_CHECKS := install sandbox

# All the other packages of e2e that have tests.
E2E_PACKAGES = $(filter-out $(RELEASE_CHECKS:%=$(MODULE)/e2e/%), \
	$(shell cd e2e && $(GO) list -e -f '{{if or .TestGoFiles .XTestGoFiles}}{{.ImportPath}}{{end}}' ./...))

# The commits whose exported API must keep working.
RELEASED := 8f5ec79 6bac060
MODULE := github.com/tapmld/tapmld

# Supported beside the version in go.mod: Tailscale's pin, and tun2socks'.
OTHER_GVISORS := v0.0.0-20260224225140-573d5e7127a8 v0.0.0-20260701204157-69c2d17aea96
LIBRARY := ./mldproto/... ./stack/... ./tapdev/...

VERSION ?= $(shell git describe --always --dirty 2>/dev/null)
# Debian's versions start with a digit, and sort by age. Before the first tag they have the commit's time.
DEB_VERSION ?= $(shell echo '$(or $(VERSION),unknown)' | sed -E 's/-([0-9]+)-g/+\1.g/; s/-dirty$$/+dirty/; y/-/~/; s/^v([0-9])/\1/; \
	/^[0-9]+\./!s/^/0~$(shell TZ=UTC git log -1 --format=%cd. --date=format-local:%Y%m%d%H%M%S 2>/dev/null)/')
DIST ?= dist
PLATFORMS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64 windows-amd64
FUZZTIME ?= 5m
SOAK_CHECKS ?= 50000

.PHONY: test unit e2e-compile e2e release-check lint api gvisors cross soak fuzz bench dist runsc

# What both kinds of test need is built first, or each would compile it. The unit tests leave a core
# idle at their end, in which those of e2e are compiled.
test: $(GOTESTSUM)
	@$(GO) build ./...
	@$(MAKE) --no-print-directory -j2 unit e2e-compile
	@$(MAKE) --no-print-directory e2e

unit: $(GOTESTSUM)
ifeq ($(RACE),1)
	@$(TEST) -race -timeout 20m -skip '$(LONG)' ./...
	@$(TEST) -run '$(LONG)' $(LONG_PACKAGES)
else
	@$(TEST) ./...
endif

# This compiles on every core, which go test does not with -p 1.
e2e-compile:
	@cd e2e && $(GO) list -export -test $(E2E_PACKAGES) >/dev/null

e2e: $(GOTESTSUM) e2e-compile
	@cd e2e && TAPMLD_E2E_RACE=$(RACE) $(E2E_TEST) $(E2E_PACKAGES)

release-check: $(GOTESTSUM)
	@cd e2e && $(E2E_TEST) $(RELEASE_CHECKS:%=./%/...)

$(GOTESTSUM):
	GOBIN=$(@D) $(GO) install gotest.tools/gotestsum@$(GOTESTSUM_VERSION)

lint: $(GOLANGCI_LINT)
	$(GO) vet ./...
	$(GOLANGCI_LINT) run ./...
	cd e2e && $(GO) vet ./... && $(GOLANGCI_LINT) run ./...

$(GOLANGCI_LINT):
	GOBIN=$(@D) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

# Fails if any public package would break a program written against a release.
api: $(APIDIFF)
	@set -e; top=$$(mktemp -d); trap 'rm -rf "$$top"' EXIT; for release in $(RELEASED); do \
		dir=$$top/$$release; mkdir $$dir; git archive -o $$dir/released.tar $$release; tar -xf $$dir/released.tar -C $$dir; \
		(cd $$dir && $(APIDIFF) -m -w released.api $(MODULE)); \
		$(APIDIFF) -m -incompatible $$dir/released.api $(MODULE) >$$dir/breaks 2>$$dir/log || { cat $$dir/log; exit 1; }; \
		if [ -s $$dir/breaks ]; then cat $$dir/breaks; exit 1; fi; echo "the API of $$release is kept"; \
	done

$(APIDIFF):
	GOBIN=$(@D) $(GO) install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)

# The library's tests on each other gVisor, with a copy of go.mod.
gvisors:
	set -e; for version in $(OTHER_GVISORS); do \
		dir=.tools/gvisor-$$version; mkdir -p $$dir; cp go.mod go.sum $$dir; \
		$(GO) get -modfile=$$dir/go.mod gvisor.dev/gvisor@$$version; \
		$(GO) test -modfile=$$dir/go.mod -mod=mod $(LIBRARY); \
	done

cross:
	GOOS=darwin GOARCH=arm64 $(GO) build ./...
	GOOS=windows GOARCH=amd64 $(GO) build ./...

soak:
	$(GO) test -race -timeout 0 -run '$(LONG)' $(LONG_PACKAGES)
	$(GO) test ./mldproto/internal/model -timeout 0 -rapid.checks=$(SOAK_CHECKS) -rapid.seed=0
	$(GO) test ./mldproto -run 'Converge|NeverInterrupted|TreeOfProxies|WellBehaved|AgreesWith|DirectDeliveryIsInvisible' -timeout 0 -rapid.checks=$(SOAK_CHECKS) -rapid.seed=0

fuzz:
	@set -e; for dir in $$($(GO) list ./...); do \
		for target in $$($(GO) test -list '^Fuzz' $$dir | grep '^Fuzz'); do \
			echo "$$target in $$dir"; \
			$(GO) test $$dir -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 5s; \
		done; \
	done

bench:
	cd e2e && $(GO) run ./bench -chart ../docs/performance.svg $(BENCHFLAGS)

dist: $(NFPM)
	set -e; for platform in $(PLATFORMS); do \
		export CGO_ENABLED=0 GOOS=$${platform%-*} GOARCH=$${platform#*-}; \
		$(GO) build -trimpath -o $(DIST)/tapmld-$$platform$$($(GO) env GOEXE) \
			-ldflags '-s -w -X $(MODULE)/cmd/tapmld/internal/cli.release=$(VERSION)' ./cmd/tapmld; \
	done
	set -e; export DEB_VERSION='$(DEB_VERSION)' GENERATED=$$(mktemp -d); trap 'rm -rf "$$GENERATED"' EXIT; \
	CGO_ENABLED=0 $(GO) run -trimpath ./cmd/tapmld/internal/debian "$$GENERATED" "$$DEB_VERSION"; \
	for arch in $(patsubst linux-%,%,$(filter linux-%,$(PLATFORMS))); do \
		(cd cmd/tapmld/internal/debian && GOARCH=$$arch BINARY=$(abspath $(DIST))/tapmld-linux-$$arch \
			$(NFPM) package --packager deb --target $(abspath $(DIST))); \
	done

$(NFPM):
	GOBIN=$(@D) $(GO) install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

# gVisor's sandbox with mldproto inside; see docs/sandbox.md.
runsc:
	GO='$(GO)' cmd/runsc/build.sh .tools/runsc '$(DIST)/runsc'
