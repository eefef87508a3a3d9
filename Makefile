# `make test` needs only Rust and a C compiler. The other targets install what else they lack.
#
#   make interop ARGS='-k dash'          run some of the tests
#   make bench-race ARGS='--work tls'    run part of the race
#   make bench-cluster ARGS='--seed 2'   compare clusters on another workload
#   make fuzz FUZZ_SECONDS=600           fuzz each parser for that long
#   SPANCAST=/path/to/spancast           use that binary instead of building one

RUFF_VERSION := 0.17.8
MYPY_VERSION := 2.5.0
TYPESCRIPT_VERSION := 7.1.2
DENY_VERSION := 0.19.0

LINTERS := target/linters-$(RUFF_VERSION)-$(MYPY_VERSION)
TYPESCRIPT := target/typescript-$(TYPESCRIPT_VERSION)
DENY := target/cargo-deny-$(DENY_VERSION)
NEED := bench/install-missing
TESTED := target/tested/spancast
FUZZ_SECONDS := 30
CLIP := src/cli/demo/clip.mp4
SCRIPTS := src/manager/steering/spancast.js $(wildcard src/manager/page/*.js)

# Debian keeps nginx and varnishd outside an ordinary user's path.
export PATH := $(PATH):/usr/sbin
export PYTHONPYCACHEPREFIX := $(CURDIR)/target/pycache

.PHONY: test lint lint-rust lint-python lint-script lint-dependencies interop soak fuzz load
.PHONY: bench bench-race bench-scale bench-storage bench-cluster bench-placements bench-policies docs clip release tested

# One thread more than there are cores, since many tests mostly wait.
test:
	RUST_TEST_THREADS=$${RUST_TEST_THREADS:-$$(($$(getconf _NPROCESSORS_ONLN) + 1))} cargo test --locked

lint: lint-rust lint-python lint-script lint-dependencies

lint-rust:
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	rustfmt --check --edition 2024 bench/bare.rs
	clippy-driver --edition 2024 -D warnings --emit metadata --out-dir target bench/bare.rs

lint-python: $(LINTERS)/installed
	$(LINTERS)/bin/ruff check .
	$(LINTERS)/bin/ruff format --check .
	$(LINTERS)/bin/mypy --strict bench

$(LINTERS)/installed:
	$(NEED) python3
	python3 -c 'import ensurepip' 2>/dev/null || $(NEED) python3-venv
	python3 -m venv --clear $(LINTERS)
	$(LINTERS)/bin/pip install --quiet --disable-pip-version-check ruff==$(RUFF_VERSION) mypy==$(MYPY_VERSION)
	touch $@

lint-script: $(TYPESCRIPT)/installed
	$(TYPESCRIPT)/node_modules/.bin/tsc --noEmit --allowJs --checkJs --strict \
		--target es2022 --module es2022 --lib es2022,dom $(SCRIPTS)

$(TYPESCRIPT)/installed:
	$(NEED) nodejs=node npm
	npm install --ignore-scripts --no-audit --no-fund --prefix $(TYPESCRIPT) typescript@$(TYPESCRIPT_VERSION)
	touch $@

lint-dependencies: $(DENY)/bin/cargo-deny
	$< --locked check licenses sources

# conda-forge has it built, which saves some minutes.
$(DENY)/bin/cargo-deny:
	micromamba create --quiet --yes --prefix $(CURDIR)/$(DENY) --channel conda-forge cargo-deny=$(DENY_VERSION) \
		|| cargo install --locked --debug --root $(DENY) cargo-deny@$(DENY_VERSION)

release:
ifndef SPANCAST
	cargo build --locked --release --target-dir target
endif

# The binary of `make test`, since a release build would double a first run. It is copied because the
# packaging tests build in the same folder.
tested:
ifndef SPANCAST
	cargo test --locked --no-run --target-dir target
	install -D target/debug/spancast $(TESTED)
endif

interop: tested
	$(NEED) python3 curl git ffmpeg nginx nodejs=node npm etcd-server=etcd \
		chromium prometheus wrk nghttp2-client=nghttp openssl libnss-wrapper strace util-linux mount systemd=systemd-analyze
	SPANCAST="$${SPANCAST:-$(TESTED)}" PYTHONPATH=bench python3 tests/interop/run.py $(ARGS)

soak: release
	$(NEED) python3
	PYTHONPATH=bench python3 -m soak $(ARGS)

# The flags make the compiler mark each branch that runs, which src/fuzz.rs follows.
fuzz:
	FUZZ_SECONDS=$(FUZZ_SECONDS) "$$(cargo rustc --locked --lib --profile test -- -Copt-level=1 -Cpasses=sancov-module \
		-Cllvm-args=-sanitizer-coverage-level=3 -Cllvm-args=-sanitizer-coverage-inline-bool-flag \
		--emit link=target/fuzz >&2 && echo target/fuzz)" fuzz --test-threads 1 --nocapture $(ARGS)

bench: bench-scale bench-race

bench-race: release target/bare target/drain
	$(NEED) python3 openssl wrk nghttp2-client=h2load nginx varnish=varnishd trafficserver=traffic_server \
		trafficserver-experimental-plugins
	python3 bench/race.py $(ARGS)

target/bare: bench/bare.rs
	rustc --edition 2024 -O --out-dir target $<

target/drain: bench/drain.c
	$(CC) -O2 -o $@ $<

bench-storage: release
	$(NEED) python3 nginx
	python3 bench/storage.py $(ARGS)

bench-scale: release target/drain
	$(NEED) python3 wrk nginx
	python3 bench/scale.py $(ARGS)

load: release
	$(NEED) python3 wrk
	python3 bench/load.py $(ARGS)

bench-cluster: release
	$(NEED) python3 nginx
	python3 bench/cluster.py $(ARGS)

bench-placements: release
	$(NEED) python3 nginx
	python3 bench/placements.py $(ARGS)

bench-policies: release
	$(NEED) python3
	python3 bench/policies.py $(ARGS)

# The references of settings and metrics are generated from the code.
docs:
	WRITE_DOCS=1 cargo test --locked --lib reference

# The clip is committed, so that building spancast needs no ffmpeg. One thread keeps x264's output repeatable.
clip:
	$(NEED) ffmpeg
	ffmpeg -nostdin -v error -y -f lavfi -i testsrc2=size=640x360:rate=24:duration=10 -an \
		-c:v libx264 -threads 1 -preset slow -profile:v main -pix_fmt yuv420p -g 48 \
		-b:v 270k -maxrate 270k -bufsize 540k \
		-map_metadata -1 -fflags +bitexact -flags:v +bitexact -movflags +faststart $(CLIP)
	test "$$(wc -c < $(CLIP))" -lt 400000
