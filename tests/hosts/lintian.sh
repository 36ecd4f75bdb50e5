#!/bin/bash
# The packages that `make deb` has made have no error but the missing licence.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/../e2e/lib.sh"

test_lintian_finds_only_the_missing_licence() {
    lintian --fail-on none "$BIN"/../reo{,-proxmox}_*.deb | tee findings
    expect_equal "$(grep ^E: findings | sort | xargs)" 'E: reo-proxmox: no-copyright-file E: reo: no-copyright-file'
}

LC_ALL=C.UTF-8 run_tests "$@"
