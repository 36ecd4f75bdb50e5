# shellcheck shell=bash
# Runs the manual's recipes on this machine: its server and its hosts are all on loopback.
# shellcheck source=tests/e2e/manual.sh
source "$ROOT/tests/e2e/manual.sh"

# recipe PAGE HEADING [SED_SCRIPT]: prints its commands.
recipe() {
    manual_commands "$1" "$2" |
        sed "s|192\.0\.2\.0/24|127.0.0.0/8|; s|192\.0\.2\.1|127.0.0.1|; s|'3260'|'${ISCSI_PORT[$GATEWAY]}'|; ${3:-}"
}

# follow PAGE HEADING [SED_SCRIPT]
follow() {
    local commands
    commands=$(recipe "$@")
    REO_STATE_DIR=$T/$GATEWAY "${RUN_AS[@]}" bash -o pipefail -exc "$commands"
}
