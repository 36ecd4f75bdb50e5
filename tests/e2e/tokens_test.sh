#!/bin/bash
# Named tokens: their life, their roles, and their names in events.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/api.sh
source "$ROOT/tests/e2e/api.sh"

# as TOKEN REOCTL_ARGUMENT...
as() {
    ctl --token-file "reod/$1" "${@:2}"
}

test_a_token_works_until_it_is_revoked_and_events_name_it() {
    start_small_reod
    ctl token create alice --role admin >reod/alice
    as alice token create monitor --role read-only >reod/monitor
    expect_failure 'already exists' ctl token create alice --role admin
    expect_failure 'admin, read-only or receive' ctl token create bob --role root
    expect_failure 'token file' ctl token create token --role admin
    expect_failure 'name' ctl token create ../bob --role admin
    expect_failure 'restart reod' ctl token revoke token
    expect_failure 'no token "bob"' ctl token revoke bob
    expect_equal "$(reoctl complete token revoke a)" alice

    as alice pool create tank --code raid0 "$(new_disk d0)"
    as alice volume create tank/vol --size 1M
    ctl volume rename tank/vol tank/db
    as monitor status
    expect_failure 'read-only token' as monitor volume create tank/more --size 1M
    expect_failure 'read-only token' as monitor token list
    ctl token revoke alice
    expect_failure 'missing or wrong' as alice status

    restart_reod
    expect_failure 'missing or wrong' as alice status
    expect_equal "$(query '.tokens[] | "\(.name) \(.role) \(.created_by)"' token list)" 'monitor read-only alice'
    expect_equal "$(as monitor --json event list | jq -r '[.items[] | select(.token) | "\(.token): \(.text)"] | reverse | join("; ")')" \
        'alice: created; alice: vol created; token: vol renamed to db; token: token alice revoked'
    expect_match "$(ctl event list)" 'vol created, by alice'
    ctl --json token list >listing
    expect_equal "$(grep -rlF -D skip -f reod/monitor reod reod.log listing)" reod/monitor

    stop reod
    echo '{' >reod/keyring.json
    start_small_reod
    expect_failure 'missing or wrong' as monitor status
    expect_failure 'mend or delete keyring.json' ctl token create bob --role admin
}

run_tests "$@"
