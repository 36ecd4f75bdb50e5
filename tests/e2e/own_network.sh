# shellcheck shell=bash
# Sourced first by a script whose tests each need a private network, where they may drop packets.
if [[ -z ${REO_TEST_NETWORK:-} && $# == 1 && $1 != --list ]]; then
    enter=(unshare --net)
    ((EUID == 0)) || enter+=(--user --map-root-user)
    if ! "${enter[@]}" true; then
        echo "skipped: this user cannot make network namespaces"
        [[ -z ${CI:-} ]] && exit
        exit 1
    fi
    REO_TEST_NETWORK=1 exec "${enter[@]}" bash "$0" "$1"
fi
