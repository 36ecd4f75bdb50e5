#!/bin/bash
# Usage: deploy/setup.sh [JOB]...     with the jobs of NEEDS below
# Installs the Debian packages that are missing for these jobs. On other systems it only lists them.
set -euo pipefail

declare -A NEEDS=(
    [run]="gcc make libc6-dev pkg-config protobuf-c-compiler libprotobuf-c-dev libevent-dev libjansson-dev
        liburing-dev libisal-dev libxxhash-dev libssl-dev libblkid-dev libcurl4-openssl-dev libiscsi-dev
        tgt jq iproute2 node-preact"
    [test]="libcunit1-dev libiscsi-bin qemu-utils qemu-block-extra e2fsprogs etcd-server curl openssl git procps
        prometheus python3-jsonschema dpkg-dev man-db nftables chromium chromium-driver fonts-dejavu-core fdisk
        perl libio-socket-ssl-perl libnbd-bin python3-libnbd fio"
    [lint]="clang clang-format clang-tidy libclang-rt-dev shellcheck libperl-critic-perl eslint flake8"
    [cluster]="etcd-server"
    [vm]="qemu-system-x86 busybox-static cpio kmod sg3-utils e2fsprogs libsystemd0 libmount1 debootstrap"
    [hosts]="libvirt-daemon libvirt-daemon-driver-qemu libvirt-daemon-driver-storage-iscsi-direct libvirt-clients
        syslinux syslinux-common mtools socat lintian"
    [deb]="dpkg-dev"
    [bench]="libiscsi-bin linux-perf libjerasure-dev libfuse3-dev mount fio"
)
# Debian starts a system-wide service with each of these. REO runs private instances and needs none of them.
declare -A SERVICES=([tgt]=tgt [etcd-server]=etcd [prometheus]=prometheus)
# What Ubuntu calls by another name.
declare -A ON_UBUNTU=([chromium]=chromium-browser [chromium-driver]=chromium-chromedriver [linux-perf]=linux-tools-generic)
OS_RELEASE=${OS_RELEASE:-/etc/os-release}

wanted=()
for job in run "$@"; do
    read -rd '' -a packages <<<"${NEEDS[$job]:?no such job}" || true
    wanted+=("${packages[@]}")
done
if grep -Eqs '^ID(_LIKE)?=.*ubuntu' "$OS_RELEASE"; then
    for i in "${!wanted[@]}"; do wanted[i]=${ON_UBUNTU[${wanted[i]}]:-${wanted[i]}}; done
fi
mapfile -t wanted < <(printf '%s\n' "${wanted[@]}" | sort -u)

if ! command -v apt-get >/dev/null || ! grep -Eqs '^ID(_LIKE)?=.*debian' "$OS_RELEASE"; then
    echo "This is not Debian, so nothing is installed. REO needs your system's equivalents of:"
    echo "${wanted[*]}" | fold -s
    exit 0
fi

missing=()
for package in "${wanted[@]}"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

echo "Installing missing packages: ${missing[*]}"
as_root=(env)
if ((EUID)); then
    if ! command -v sudo >/dev/null; then
        echo "That takes root, and sudo is absent. Next, as root: apt-get install ${missing[*]}" >&2
        exit 1
    fi
    as_root=(sudo env)
fi
apt=("${as_root[@]}" DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
"${apt[@]}" update || echo "Going on with the package lists as they are." >&2
"${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null

for package in "${missing[@]}"; do
    if [[ -n ${SERVICES[$package]:-} && -d /run/systemd/system ]]; then
        echo "Turning off the ${SERVICES[$package]} service that came with $package; REO does not use it."
        "${as_root[@]}" systemctl disable --now --quiet "${SERVICES[$package]}"
    fi
done
