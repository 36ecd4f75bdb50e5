#!/bin/bash
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/../e2e/lib.sh"

check_include() {
    mkdir -p "$(dirname "$1")"
    echo "#include \"$2\"" >"$1"
    "$ROOT/tests/lint/includes.sh" "$1"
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
    mkdir -p "$(dirname "$1")"
    echo "#include \"reo/store/$2\"" >"$1"
    "$ROOT/tests/lint/store_parts.sh" "$1"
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
