#!/bin/bash
# Usage: tests/vm/image.sh DIR
# Makes DIR/kernel, DIR/initrd, and DIR/disk.qcow2 with the same files as a root file system. The kernel, open-iscsi
# and nbd-client are Debian's, unpacked rather than installed, so that this machine gets no boot entry or service.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

MODULES=(virtio_pci virtio_net virtio_blk crc32c_generic iscsi_tcp nbd sd_mod ext4)
PROGRAMS=(mke2fs e2fsck resize2fs fstrim sg_persist)

here=$(realpath "$(dirname "$0")")
mkdir -p "$1"
cd "$1"
rm -rf debs unpacked root
mkdir -p debs unpacked root/{bin,dev,proc,sys,mnt,run/lock,etc/iscsi,var,modules}

kernel=$(apt-cache depends linux-image-cloud-amd64 | awk '$1 == "Depends:" { print $2 }')
(cd debs && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$kernel" open-iscsi libopeniscsiusr libisns0 \
    nbd-client libnl-3-200 libnl-genl-3-200)
for package in debs/*.deb; do dpkg-deb -x "$package" unpacked; done
cp unpacked/boot/vmlinuz-* kernel

version=${kernel#linux-image-}
depmod -b unpacked "$version"
modprobe -d unpacked -S "$version" -a --show-depends "${MODULES[@]}" | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
    while read -r module; do
        cp "$module" root/modules/
        basename "$module" >>root/modules/order
    done

mapfile -t programs < <(find unpacked -type f -regex '.*/sbin/\(iscsid\|iscsiadm\|nbd-client\)')
for name in "${PROGRAMS[@]}"; do programs+=("$(command -v "$name")"); done
mkdir -p root/tools root/lib/x86_64-linux-gnu root/lib64
cp "${programs[@]}" root/tools/
cp /lib64/ld-linux-x86-64.so.2 root/lib64/
libraries=unpacked/lib/x86_64-linux-gnu:unpacked/usr/lib/x86_64-linux-gnu
LD_LIBRARY_PATH=$libraries ldd "${programs[@]}" | awk '$2 == "=>" { print $3 }' | sort -u |
    xargs cp -t root/lib/x86_64-linux-gnu
cp /bin/busybox root/bin/
cp /etc/mke2fs.conf root/etc/
install -m 755 "$here/init" root/init
cp "$here/console.sh" root/console

mke2fs -qF -t ext4 -b 4096 -d root disk.raw 192M >/dev/null
qemu-img convert -f raw -O qcow2 disk.raw disk.qcow2
: >root/is-initrd
(cd root && find . | cpio --quiet -o -H newc -R 0:0) >initrd
rm -rf debs unpacked root disk.raw
