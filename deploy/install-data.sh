#!/bin/bash
# Usage: deploy/install-data.sh BIN_DIRECTORY DESTDIR PREFIX UNITDIR SYSCONFDIR
# The part of `make install` that is not programs: units, manuals, completion and examples.
set -euo pipefail

bin=$1 destination=$2 prefix=$3 units=$4 configuration=$5
share=$prefix/share

# Installs standard input.
put() {
    install -D -m 644 /dev/stdin "$destination$1"
}

with_paths() {
    local text
    text=$(<"$1")
    text=${text//@PREFIX@/"$prefix"}
    printf '%s\n' "${text//@SYSCONFDIR@/"$configuration"}"
}

# A manual page takes its options from the program's own help, so the two cannot disagree.
manual() {
    local name=${1##*/} help text
    help=$("$bin/${name%.*}" --help | sed 's/\\/\\e/g; s/-/\\-/g; s/^/\\\&/')
    text=$(with_paths "$1")
    printf '%s\n' "${text/@HELP@/$'.nf\n'"$help"$'\n.fi'}"
}

for file in deploy/systemd/*.service; do with_paths "$file" | put "$units/${file##*/}"; done
for file in deploy/man/*.[1-8]; do manual "$file" | put "$share/man/man${file##*.}/${file##*/}"; done
"$bin/reoctl" manual | put "$share/man/man1/reoctl.1"
"$bin/reoctl" completion | put "$share/bash-completion/completions/reoctl"

find README.md docs deploy/{cluster,prometheus} proto/reo.proto -type f ! -name build.mk | while read -r file; do
    put "$share/doc/reo/$file" <"$file"
done

# The administrator's settings are never overwritten, and an ordinary user's installation does without them.
if mkdir -p "$destination$configuration/reo" 2>/dev/null && [[ -w $destination$configuration/reo ]]; then
    for file in deploy/systemd/*.{conf,env}; do
        [[ -e $destination$configuration/reo/${file##*/} ]] || put "$configuration/reo/${file##*/}" <"$file"
    done
fi
