#!/bin/bash
# Usage: deploy/demo.sh BIN_DIRECTORY DEMO_DIRECTORY
# Serves a demo pool on sparse files until it is interrupted. A second run finds the data of the first.
set -euo pipefail

bin=$(realpath "$1")
mkdir -p "$2"
demo=$(realpath "$2")
PATH=$PATH:/usr/sbin:/sbin

exec {lock}>"$demo/lock"
flock -n "$lock" || { echo "The demo in $demo is already running." >&2 && exit 1; }

first_free_port() {
    local port=$1
    while [[ -n $(ss -Htln "sport = :$port") ]]; do port=$((port + 1)); done
    echo "$port"
}

ctl() {
    "$bin/reoctl" --state-dir "$demo/state" "$@"
}

portal=127.0.0.1:$(first_free_port "${DEMO_ISCSI_PORT:-3260}")
api=127.0.0.1:$(first_free_port "${DEMO_API_PORT:-7360}")
"$bin/reod" --state-dir "$demo/state" --iscsi "$portal" --api "$api" 2>"$demo/reod.log" {lock}>&- &
reod=$!
trap 'kill -TERM "$reod" 2>/dev/null || true; wait' EXIT
trap 'exit 0' INT TERM HUP

give_up() {
    echo "$1 Its log, $demo/reod.log, ends:" >&2
    tail "$demo/reod.log" >&2
    exit 1
}

until pools=$(ctl pool list 2>/dev/null); do
    if ! kill -0 "$reod" 2>/dev/null || ((SECONDS > 60)); then give_up "reod did not start."; fi
    sleep 0.1
done

if ! grep -qw demo <<<"$pools"; then
    truncate -s 4G "$demo"/disk{0..5}
    ctl pool create demo --code rdp "$demo"/disk{0..5} >/dev/null
    ctl pool set demo drills=on >/dev/null
fi
ctl volume show demo/vol >/dev/null 2>&1 || ctl volume create demo/vol --size 8G >/dev/null
url=$(ctl --json volume show demo/vol | jq -r '.url // empty')
[[ -n $url ]] || url=$(ctl --json volume export demo/vol --allow 127.0.0.1 | jq -r .url)
IFS=/ read -r _ _ _ target _ <<<"$url"

echo
ctl status || true
cat <<END

An 8 GiB LUN on six sparse files in $demo, of which any two may fail:

  $url

Use it:
  sudo iscsiadm -m discovery -t sendtargets -p $portal
  sudo iscsiadm -m node -T $target -p $portal --login
  qemu-img info $url
  qemu-img convert -n -O raw IMAGE $url

Manage it, from another terminal:
  export REO_STATE_DIR=${demo@Q}/state PATH=${bin@Q}:\$PATH
  reoctl member pull demo ${demo@Q}/disk0; reoctl status

Dashboard: http://$api/  (the token is in $demo/state/token)

Ctrl-C stops it. The data stays until that directory is removed.
END
wait "$reod" || give_up "reod has failed."
