#!/bin/bash
# What is installed works with the checkout gone, for an ordinary user too.
# shellcheck source=tests/e2e/lib.sh
source "$(dirname "$0")/lib.sh"

AUTHOR=(-c user.name=test -c user.email=test@localhost)

# A repository of the working tree, so that changes are tested before they are committed.
clone_project() {
    git init -q origin
    (cd "$ROOT" && tar -c --exclude=./.git --exclude=./build .) | tar -x -C origin
    git -C origin add -A
    git -C origin "${AUTHOR[@]}" commit -qm 'The working tree'
    git clone -q "file://$T/origin" checkout
    rm -rf origin
}

# serve_from PREFIX: with nothing else of REO's on the PATH.
serve_from() {
    local PATH=$1/bin:/usr/bin:/bin
    ln -sf "${BIN%/bin}/tests/reo-load" "$1/bin/"
    serve rdp 4 16M
    load --fill --requests 200 "$URL"
    expect_equal "$(readlink "/proc/${PIDS[reod]}/exe")" "$1/bin/reod"
    expect_match "$(cat "/proc/$(pgrep -P "${PIDS[reod]}" -x tgtd)/maps")" "$1/lib/reo/bs_reo.so"
    expect_match "$(curl -fsS "http://127.0.0.1:${API_PORT[reod]}/")" '<title>REO'
    expect_data_without d0 d1
    stop reod
    rm -r reod d?  load.state
    URL=
}

expect_manuals() {
    local name
    for name in reod reo-node reoctl reo-bench reo-drill; do
        expect_match "$(MANWIDTH=200 man --warnings -M "$1/share/man" "$name" 2>warnings)" "^ +$name - "
        expect_equal "$(cat warnings)" ''
    done
}

# This one compiles for itself, without optimisation to be quick, so a sanitized run would add nothing.
[[ -n ${SANITIZE:-} ]] || test_from_a_clone_and_from_the_deb() {
    clone_project
    export CFLAGS=-O0 BUILD=build
    make -C checkout install PREFIX="$T/prefix" SYSCONFDIR="$T/etc"
    make -C checkout deb DEB_DIR="$T"
    GIT_COMMITTER_DATE="$((EPOCHSECONDS + 1)) +0000" git -C checkout "${AUTHOR[@]}" commit -q --allow-empty -m Later
    make -C checkout deb
    dpkg --compare-versions "$(dpkg-deb --field checkout/build/reo_*.deb Version)" gt "$(dpkg-deb --field reo_*.deb Version)"
    rm -rf checkout
    serve_from "$T/prefix"
    expect_manuals "$T/prefix"
    grep -qx "ExecStart=$T/prefix/bin/reod .*" prefix/lib/systemd/system/reod.service

    # Into a root of its own, whose dpkg knows this machine's packages, so that Depends is checked too.
    mkdir -p root/var/lib/dpkg/{info,updates}
    cp /var/lib/dpkg/status root/var/lib/dpkg/
    echo 1 >root/var/lib/dpkg/info/format
    local dpkg=(dpkg --root "$T/root" --log "$T/dpkg.txt" --force-not-root --force-script-chrootless)
    "${dpkg[@]}" --install reo_*.deb 2> >(grep -v 'files list file' >&2)
    expect_match "$(dpkg-deb --field reo_*.deb Depends)" 'tgt.*libiscsi'
    serve_from "$T/root/usr"
    expect_manuals "$T/root/usr"
    rm root/usr/bin/reo-load
    "${dpkg[@]}" --purge reo 2> >(grep -v 'files list file' >&2)
    [[ ! -e root/usr && ! -e root/etc ]] || fail 'a purge leaves files behind'
}

test_as_an_ordinary_user() {
    make -C "$ROOT" install DESTDIR="$T/stage" PREFIX=/opt/reo
    PATH=$T/stage/opt/reo/bin:$PATH
    make_disks 4
    if ((EUID == 0)); then
        chown -R 65534:65534 "$T"
        RUN_AS=(setpriv --reuid 65534 --regid 65534 --clear-groups)
    fi
    # The packaged settings, all of them comments, must be accepted as they are.
    start_reod --config "$T/stage/opt/reo/etc/reo/reod.conf"
    [[ $(stat -c %u "/proc/${PIDS[reod]}") != 0 ]] || fail 'reod runs as root'
    serve rdp 4 16M
    start_load "$URL"
    crash reod
    start_small_reod
    wait_for_load
    stop_load
}

test_another_prefix_holds_everything_and_its_links_lead_somewhere() {
    local page link links=0 unit=stage/opt/reo/lib/systemd/system/reod.service
    make -C "$ROOT" install DESTDIR="$T/stage" PREFIX=/opt/reo
    expect_equal "$(find stage -type f ! -path 'stage/opt/reo/*')" ''
    grep -q ' /opt/reo/etc/reo/reod.conf' "$unit"
    while IFS=: read -r page link; do
        [[ -e ${page%/*}/${link#](} ]] || fail "$page links to ${link#](}, which is not installed"
        links=$((links + 1))
    done < <(grep -roP --include='*.md' '\]\((?!\w+:)[^)#]+' stage/opt/reo/share/doc)
    ((links > 20)) || fail "only $links links were found"

    # An installation whose settings are in /etc keeps them there.
    make -C "$ROOT" install DESTDIR="$T/stage" PREFIX=/opt/reo SYSCONFDIR=/etc
    make -C "$ROOT" install DESTDIR="$T/stage" PREFIX=/opt/reo
    grep -q ' /etc/reo/reod.conf' "$unit"
}

test_uninstall_leaves_only_the_settings() {
    make -C "$ROOT" install DESTDIR="$T/a stage"
    echo kept >'a stage/usr/local/bin/other'
    make -C "$ROOT" uninstall DESTDIR="$T/a stage"
    expect_equal "$(find 'a stage' -type f -printf '%f\n' | sort | xargs)" 'other reo-node.env reod.conf'
}

run_tests "$@"
