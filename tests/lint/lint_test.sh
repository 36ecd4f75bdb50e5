#!/bin/bash
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/../e2e/lib.sh"

check_line() {
    mkdir -p "$(dirname "$1")"
    echo "$2" >"$1"
    "$ROOT/tests/lint/includes.sh" "$1"
}

check_include() {
    check_line "$1" "#include \"$2\""
}

test_includes_run_one_way() {
    check_include reo/exec/a.c reo/plan/plan.h
    check_include reo/store/a.c reo/pool.h
    expect_failure 'a.c:1: may not include reo/pool/b.h' check_include reo/exec/a.c reo/pool/b.h
    expect_failure 'may not' check_include reo/plan/a.c reo/pool.h
    expect_failure 'may not' check_include reo/jobs/a.c backend/local.h
    expect_failure 'may not' check_include reo/code/a.c reo/code/../pool/b.h
    expect_failure 'may not' check_include backend/a.c reo/pool.h
    expect_failure 'may not' check_include mgmt/a.c server/reod/loop.h
    expect_failure 'may not' check_include clients/ctl/a.c reo/pool.h
}

check_store_include() {
    check_include "$1" "reo/store/$2"
}

test_the_parts_of_the_store_keep_their_state() {
    check_store_include reo/store/log/a.c log/state.h
    check_store_include reo/store/log/a.c members/io.h
    check_store_include reo/jobs/a.c store.h
    expect_failure 'a.c:1: may not include reo/store/log/state.h' check_store_include reo/jobs/a.c log/state.h
    expect_failure 'may not' check_store_include reo/store/a.c tree/state.h
    expect_failure 'may not' check_store_include reo/store/log/a.c members/state.h
    expect_failure 'may not' check_store_include reo/store/tree/a.c log/log.h
    expect_failure 'may not' check_store_include reo/store/members/a.c store.h
}

test_the_server_has_layers() {
    check_include server/scsi/a.c server/block/request.h
    check_include server/tgt/a.c server/block/front.h
    check_include server/legacy/a.c server/scsi/disk.h
    check_include server/cluster/a.c server/legacy/legacy.h
    check_include server/reod/a.c server/cluster/cluster.h
    expect_failure 'may not' check_include server/cluster/a.c server/reod/registry.h
    expect_failure 'may not' check_include server/cluster/a.c server/tgt/service.h
    expect_failure 'may not' check_include server/legacy/a.c server/cluster/state.h
    expect_failure 'may not' check_include server/block/a.c server/cluster/cluster.h
    expect_failure 'may not' check_include server/block/a.c server/tgt/service.h
    expect_failure 'may not' check_include server/scsi/a.c server/tgt/ring.h
    expect_failure 'may not' check_include server/node/a.c server/block/request.h
    expect_failure 'may not' check_include server/a.c server/reod/config.h
    expect_failure 'may not' check_include server/unlisted/a.c server/log.h
}

test_a_front_end_sees_no_pool() {
    expect_failure 'may not' check_include server/scsi/a.c reo/volume.h
    expect_failure 'may not' check_include server/scsi/a.c server/block/unit.h
    expect_failure 'may not' check_include server/tgt/a.c reo/pool.h
    expect_failure 'may not' check_include server/tgt/a.c server/block/state.h
}

test_scsi_stays_in_its_front_end() {
    local line
    expect_failure 'may not' check_include server/block/a.c server/scsi/command.h
    expect_failure 'may not' check_include server/cluster/a.c server/scsi/command.h
    expect_failure 'may not' check_include server/reod/a.c server/tgt/ring.h
    check_line server/reod/a.c 'iscsi_serve(server->iscsi, ISCSI_PORTALS_MAX);'
    for line in 'struct scsi_command *c;' 'case WIRE__REQUEST__BODY_SCSI:' 'Wire__Scsi m;' 'request->scsi' 'cdb[0]' \
        'return SENSE_ABORTED;'; do
        check_line server/legacy/a.c "$line"
        expect_failure 'a.c:1: only .* may know SCSI' check_line server/cluster/a.c "$line"
        expect_failure 'may know SCSI' check_line mgmt/a.c "$line"
    done
}

test_no_two_types_share_a_name() {
    local check=$ROOT/tests/lint/type_names.sh
    printf 'struct page;\nstruct page {\n    enum mode { A } mode;\n};\n' >a.h
    printf 'struct page;\nstruct pages {\n};\nstatic struct page p = {0};\nenum {\n};\n' >b.c
    "$check" a.h b.c
    echo 'static const struct page {' >c.c
    expect_failure 'c.c:1: page is already defined at a.h:2' "$check" a.h b.c c.c
    echo '    union mode {' >d.c
    expect_failure 'd.c:1: mode is already defined at a.h:3' "$check" a.h d.c
}

run_tests "$@"
