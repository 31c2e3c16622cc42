#!/bin/sh
# Builds gVisor's runsc with mldproto inside, and beside it the folder gvisor-bin, from
# which runsc starts its other programs. "make runsc" runs it from the top of the
# project: build.sh SCRATCH OUTPUT
set -eu

# gvisor.patch is written against this version, whose go.mod asks for this Go.
gvisor=v0.0.0-20261203234649-79e94b173005
export GOTOOLCHAIN=go1.27.3

module=github.com/tapmld/tapmld
go=${GO:-go}
project=$PWD
export GOWORK=off CGO_ENABLED=0 GOOS=linux

mkdir -p "$1" "$(dirname "$2")/gvisor-bin"
folder=$(cd "$(dirname "$2")" && pwd)
cd "$1"
rm -rf gvisor tapmld

# A module with no requirements holds our code, so that every other module stays at
# the version and the checksum that gVisor pins.
mkdir tapmld
cp -R "$project/mldproto" "$project/cmd/runsc/internal/multicast" tapmld
printf 'module %s\n\ngo 1.23.1\n' $module >tapmld/go.mod

$go mod download -C tapmld gvisor.dev/gvisor@$gvisor
cp -R "$($go env GOMODCACHE)/gvisor.dev/gvisor@$gvisor" gvisor
chmod -R u+w gvisor
cd gvisor
if ! patch -p1 --fuzz=0 --forward --batch --quiet <"$project/cmd/runsc/gvisor.patch"; then
	echo "cmd/runsc/gvisor.patch does not apply to gVisor $gvisor; the rejected parts are under $PWD" >&2
	exit 1
fi
$go mod edit -require $module@v0.0.0 -replace $module=../tapmld

build_go() {
	$go build -tags runsc -trimpath -buildvcs=false -o "$folder/$2" \
		-ldflags "-s -w -X gvisor.dev/gvisor/runsc/version.version=$gvisor+tapmld" "./$1"
}
build_go runsc "$(basename "$2")"
build_go runsc/cmd/sentry gvisor-bin/gvisor_sentry
build_go runsc/cmd/metricserver gvisor-bin/runsc-metric-server
build_go runsc/cmd/netgofer gvisor-bin/runsc-netgofer

# These use no C library.
build_c() {
	${CC:-cc} -O2 -s -static -nostdlib -ffreestanding -fno-stack-protector -o "$folder/$2" "$1"
}
build_c runsc/prewarmer/prewarmer.c gvisor-bin/gvisor-sentry-prewarmer
build_c runsc/procumounter/procumounter.c gvisor-bin/gvisor-proc-umounter
build_c runsc/fdparking/fdparking.c gvisor-bin/runsc-fd-parking
