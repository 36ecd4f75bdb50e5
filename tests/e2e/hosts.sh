# shellcheck shell=bash
# Hosts. The host NAME has the initiator name $IQN:NAME, the users NAME and reo-NAME, and secrets in files of those names.

IQN=iqn.2026-01.org.reo

new_secret() {
    head -c 12 /dev/urandom | base64 >"$T/$1.secret"
}

# create_host NAME [OPTION]...: with new secrets for both directions.
create_host() {
    new_secret "$1"
    new_secret "reo-$1"
    ctl host create "$1" --initiator "$IQN:$1" --chap-user "$1" --chap-secret-file "$T/$1.secret" \
        --mutual-user "reo-$1" --mutual-secret-file "$T/reo-$1.secret" "${@:2}"
}

# as_user USER COMMAND...: libiscsi in it logs in as that user.
as_user() {
    LIBISCSI_CHAP_USERNAME=$1 LIBISCSI_CHAP_PASSWORD=$(<"$T/$1.secret") "${@:2}"
}

# expecting USER COMMAND...: and wants the target to prove that it is that one.
expecting() {
    LIBISCSI_CHAP_TARGET_USERNAME=$1 LIBISCSI_CHAP_TARGET_PASSWORD=$(<"$T/$1.secret") "${@:2}"
}

# log_in NAME URL
log_in() {
    timeout 20 iscsi-readcapacity16 --initiator-name "$IQN:$1" "$2" >/dev/null
}

# host_logs_in NAME URL: with both of its secrets.
host_logs_in() {
    as_user "$1" expecting "reo-$1" log_in "$1" "$2"
}

# start_host_load NAME URL...: see start_load.
start_host_load() {
    as_user "$1" expecting "reo-$1" start_load --rate 200 --initiator "$IQN:$1" "${@:2}"
}

# expect_no_secret_in FILE...
expect_no_secret_in() {
    expect_equal "$(cat "$T"/*.secret | grep -rlF -D skip -f - "$@" || true)" ''
}
