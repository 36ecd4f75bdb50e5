#!/bin/bash
# deploy/setup.sh on machines that differ from this one. The package tools are stand-ins, so nothing is installed.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

JOBS=()

# set_up_with PROGRAM...: as an ordinary user, where all but jq is installed. The programs only note their arguments.
set_up_with() {
    local name as_user=()
    mkdir -m 777 bin notes
    ln -s /usr/bin/{grep,sort,fold} bin/
    printf '#!/bin/bash\n[[ $* == *jq ]] || echo installed\n' >bin/dpkg-query
    for name; do printf '#!/bin/bash\necho "%s $*" >>notes/calls\n' "$name" >"bin/$name"; done
    cp "$ROOT/deploy/setup.sh" .
    find . -maxdepth 2 ! -type l ! -name notes -exec chmod 755 {} +
    ((EUID)) || as_user=(setpriv --reuid 65534 --regid 65534 --clear-groups)
    "${as_user[@]}" env PATH="$T/bin" ./setup.sh "${JOBS[@]}"
}

test_it_installs_only_what_is_missing_through_sudo() {
    expect_match "$(set_up_with apt-get sudo)" 'missing packages: jq$'
    expect_match "$(<notes/calls)" '^sudo .*apt-get .* install -y --no-install-recommends jq$'
}

test_without_sudo_it_gives_the_command_for_root() {
    expect_failure 'as root: apt-get install jq$' set_up_with apt-get
    [[ ! -e notes/calls ]] || fail 'it ran apt-get all the same'
}

test_on_another_system_it_lists_what_is_needed() {
    local said
    said=$(set_up_with sudo)
    expect_match "${said//$'\n'/}" 'not Debian.*libiscsi-dev.*tgt'
    [[ ! -e notes/calls ]] || fail 'it ran sudo all the same'
}

test_on_ubuntu_it_uses_the_names_there() {
    local said
    echo ID=ubuntu >os-release
    JOBS=(test bench)
    said=$(OS_RELEASE=os-release set_up_with | tr ' ' '\n' | grep -E '^(chromium|linux-)' | xargs)
    expect_equal "$said" 'chromium-browser chromium-chromedriver linux-tools-generic'
}

run_tests "$@"
