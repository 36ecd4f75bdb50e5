#!/bin/bash
# Usage: tests/vm/server_image.sh DIR PACKAGE
# Makes DIR/kernel, DIR/initrd and DIR/disk: a Debian 12 with systemd, open-iscsi and what PACKAGE depends on, but not
# PACKAGE itself. It needs root.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

here=$(realpath "$(dirname "$0")")
needs=$(dpkg-deb --field "$2" Depends | sed 's/ *([^)]*)//g; s/ //g')
mkdir -p "$1"
cd "$1"
rm -rf root disk
debootstrap --variant=minbase \
    "--include=systemd-sysv,udev,dbus,linux-image-cloud-amd64,open-iscsi,e2fsprogs,sudo,$needs" bookworm root >log

cp root/boot/vmlinuz-* kernel
cp root/boot/initrd.img-* initrd
cp "$here/console.sh" root/console
cat >root/etc/systemd/system/serial-getty@ttyS0.service <<END
[Unit]
After=network-online.target reod.service open-iscsi.service
[Service]
ExecStart=/bin/sh /console
StandardInput=tty
TTYPath=/dev/ttyS0
END
rm root/var/cache/apt/archives/*.deb
mke2fs -q -t ext4 -d root disk.new 2G
mv disk.new disk
rm -rf root
