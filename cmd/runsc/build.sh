#!/bin/sh
# Builds gVisor's runsc with mldproto inside. "make runsc" runs it from the top of
# the project: build.sh SCRATCH OUTPUT
set -eu

# gvisor.patch is written against this version.
gvisor=v0.0.0-20260224225140-573d5e7127a8
module=github.com/tapmld/tapmld
go=${GO:-go}
project=$PWD
export GOWORK=off CGO_ENABLED=0 GOOS=linux

mkdir -p "$1" "$(dirname "$2")"
output=$(cd "$(dirname "$2")" && pwd)/$(basename "$2")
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
$go build -trimpath -buildvcs=false -o "$output" \
	-ldflags "-s -w -X gvisor.dev/gvisor/runsc/version.version=$gvisor+tapmld" ./runsc
