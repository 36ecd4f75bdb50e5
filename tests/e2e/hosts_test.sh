#!/bin/bash
# Hosts with their own CHAP secrets, and mutual CHAP.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/e2e/hosts.sh
source "$ROOT/tests/e2e/hosts.sh"

# The hosts ann and bob, which share tank/vol at $SHARED. Only ann has tank/own, at $OWN.
serve_hosts() {
    start_small_reod
    ctl pool create tank --code raid0 "$(new_disk d0)"
    ctl volume create tank/vol --size 4M
    ctl volume create tank/own --size 1M
    create_host ann --initiator "$IQN:Ann2"
    create_host bob
    SHARED=$(query .url volume export tank/vol --allow-host ann --allow-host bob)
    OWN=$(query .url volume export tank/own --allow-host ann --allow 127.0.0.0/8)
}

sessions_are() {
    [[ $(query '[.items[].initiator | sub(".*:"; "")] | sort | join(" ")' session list) == "$1" ]]
}

expect_separation() {
    host_logs_in ann "$SHARED"
    host_logs_in bob "$SHARED"
    host_logs_in ann "$OWN"
    as_user ann log_in ANN2 "$OWN"
    expect_failure 'Authentication failure' log_in ann "$SHARED"
    expect_failure 'Authentication failure' as_user bob log_in ann "$SHARED"
    expect_failure 'Authentication failure' as_user ann log_in bob "$SHARED"
    expect_failure 'Authentication failure' as_user reo-ann log_in ann "$SHARED"
    expect_failure 'Authentication failure' as_user bob log_in ann "$OWN"
    expect_failure 'not found' as_user ann log_in eve "$SHARED"
    expect_failure 'not found' host_logs_in bob "$OWN"
    expect_failure 'CHAP' as_user ann expecting reo-bob log_in ann "$SHARED"
}

test_a_secret_admits_only_its_host_to_its_targets() {
    serve_hosts
    expect_separation
    stop reod
    start_small_reod
    expect_separation
    expect_match "$(ctl host list)" '^ann +ann +reo-ann .*tank/vol,tank/own'
    expect_match "$(ctl target list)" 'hosts +ann,bob'
    expect_equal "$(reoctl complete target set tank/vol --allow-host b)" bob
    expect_equal "$(reoctl complete host delete a)" ann
    { ctl --json host list && ctl --json target list && ctl --json event list; } >listing
    expect_no_secret_in listing reod.log d0

    # A target that goes back to a secret of its own no longer answers with a host's.
    new_secret plain
    host_logs_in ann "$OWN"
    ctl target set tank/own --any-host --chap-user plain --chap-secret-file plain.secret
    as_user plain log_in eve "$OWN"
    expect_failure 'Authentication failure' as_user plain expecting reo-ann log_in ann "$OWN"
    expect_failure 'Authentication failure' as_user ann log_in ann "$OWN"
}

test_a_change_cuts_only_that_host_and_opens_nothing() {
    serve_hosts
    start_host_load ann --size 1M "$SHARED"
    LOAD=bob start_host_load bob --offset 2M --size 1M "$SHARED"
    sessions_are 'ann bob'
    cp bob.secret before
    create_host bob --force
    sessions_are ann
    crash bob
    LIBISCSI_CHAP_USERNAME=bob LIBISCSI_CHAP_PASSWORD=$(<before) expect_failure 'Authentication failure' log_in bob "$SHARED"
    LOAD=bob2 start_host_load bob --offset 2M --size 1M "$SHARED"
    expect_failure 'target tank/vol allows host bob' ctl host delete bob
    ctl host delete bob --force
    sessions_are ann
    crash bob2
    expect_failure 'not found' host_logs_in bob "$SHARED"
    stop_load
    expect_json "$(<load.json)" '.errors == 0 and .reconnects == 0'
    create_host ann --force
    host_logs_in ann "$SHARED"
    host_logs_in ann "$OWN"

    # Another server has the pool, but none of its hosts.
    ctl pool release tank
    other start_small_reod
    other ctl pool import tank "$T/d0"
    OWN=$(other query .url volume show tank/own)
    expect_failure 'not found' host_logs_in ann "$OWN"
    expect_failure 'not found' log_in eve "$OWN"
    expect_match "$(other ctl status || true)" 'tank/own is closed to host ann, which this server does not know'
    other create_host ann
    host_logs_in ann "$OWN"

    # A host without a secret is admitted by name, until it gets a companion that has one.
    SHARED=$(other query .url volume show tank/vol)
    other ctl host delete ann --force
    other ctl host create bob --initiator "$IQN:bob"
    log_in bob "$SHARED"
    expect_failure 'not found' log_in ann "$SHARED"
    other create_host ann
    expect_failure 'Authentication failure' log_in bob "$SHARED"
    expect_failure 'not found' as_user ann log_in bob "$SHARED"
    expect_match "$(other ctl status || true)" 'closed to host bob, which has no CHAP secret'
}

test_a_login_in_progress_does_not_outlast_the_rules_that_admitted_it() {
    serve raid0 1 1M
    create_host ann
    local slow=(python3 "$ROOT/tests/e2e/slow_login.py" "$IQN:ann" "$URL")
    expect_equal "$("${slow[@]}" true)" 'logged in'
    expect_equal "$("${slow[@]}" reoctl target set tank/vol --allow-host ann)" closed
}

test_what_cannot_work_is_refused() {
    serve_hosts
    local eve=(ctl host create eve --initiator "$IQN:eve")
    new_secret eve
    : >empty
    expect_failure 'already exists' ctl host create ann --initiator "$IQN:ann"
    expect_failure 'belongs to host ann' "${eve[@]}" --initiator "$IQN:ANN"
    expect_failure 'not an iSCSI initiator name' "${eve[@]}" --initiator eve
    expect_failure 'name' ctl host create ../eve --initiator "$IQN:eve"
    expect_failure 'give both' "${eve[@]}" --chap-user eve
    expect_failure '1 to 255 characters' "${eve[@]}" --chap-user eve --chap-secret-file empty
    expect_failure 'no space' "${eve[@]}" --chap-user 'e ve' --chap-secret-file eve.secret
    expect_failure 'mutual CHAP needs CHAP' "${eve[@]}" --mutual-user reo --mutual-secret-file eve.secret
    expect_failure 'each direction' "${eve[@]}" --chap-user eve --chap-secret-file eve.secret --mutual-user reo --mutual-secret-file eve.secret
    expect_failure 'each direction' "${eve[@]}" --chap-user eve --chap-secret-file reo-bob.secret
    expect_failure 'another secret in host ann' "${eve[@]}" --chap-user ann --chap-secret-file eve.secret
    expect_failure 'another secret in host ann' ctl target set tank/own --any-host --chap-user ann --chap-secret-file eve.secret
    expect_failure 'no host "eve"' ctl target set tank/vol --allow-host eve
    expect_failure 'no host "Ann"' ctl target set tank/vol --allow-host Ann
    expect_failure 'no host "eve"' ctl host delete eve
    expect_failure 'cannot share a target' ctl host create bob --initiator "$IQN:bob" --force
    "${eve[@]}"
    expect_failure 'cannot share a target' ctl target set tank/vol --allow-host ann --allow-host eve
    expect_failure 'bring their own' ctl target set tank/vol --allow-initiator "$IQN:eve"
    expect_failure 'at least one access rule' ctl target set tank/vol --any-host
    expect_failure 'only --allow' ctl volume export tank/vol --nbd --allow 127.0.0.1 --allow-host ann
    ctl host delete eve
    expect_separation
}

run_tests "$@"
