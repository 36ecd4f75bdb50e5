# shellcheck shell=bash
# A key file for each program, as on real machines, and the steps of "Changing the key" in docs/clusters.md.

# Takes the place of the harness's. It goes by the node that start_node is starting, or else by the gateway.
key_file() {
    local name=${NODE:-$GATEWAY}
    [[ -f $T/key ]] || (umask 077 && head -c 32 /dev/urandom | base64 >"$T/key" && head -c 32 /dev/urandom | base64 >"$T/key.new")
    [[ -d $T/$name.etc ]] || { mkdir "$T/$name.etc" && cp -p "$T/key" "$T/key.new" "$T/$name.etc"; }
    echo "$T/$name.etc/key"
}

node_up() {
    NODE=n$1 start_node "n$1" "$NET.1$1" "a=$T/d$((2 * $1 - 2))" "b=$T/d$((2 * $1 - 1))"
}

# key_step NUMBER PROGRAM...: runs the manual's commands.
key_step() {
    local name commands
    commands=$(sed -n "/^# $1\\. /,/^\\(\`\`\`\\)\\?\$/{/^\`/!p}" "$ROOT/docs/clusters.md")
    expect_match "$commands" '^(mkdir|mv|rm) '
    for name in "${@:2}"; do (cd "$T/$name.etc" && bash -ec "$commands"); done
}

# hand_over FROM TO: the new owner makes new connections to every node.
hand_over() {
    on "$2" ctl gateway drain "$1"
    wait_for owner_is "$2"
    on "$2" ctl gateway resume "$1"
    wait_for on "$2" pool_is tank '.state == "healthy"'
    wait_for_load 20
}
