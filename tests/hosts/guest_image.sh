#!/bin/bash
# Usage: tests/hosts/guest_image.sh IMAGE
# A qcow2 image that a BIOS boots: syslinux and Debian's kernel on partition 1, and busybox on ext4 on partition 2,
# which begins at 64 MiB. It then obeys its serial console.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

console=$(realpath "$(dirname "$0")/../vm/console.sh")
mkdir -p "$(dirname "$1")"
image=$(realpath "$1")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

package=$(apt-cache depends linux-image-cloud-amd64 | sed -n 's/^ *Depends: //p')
apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$package"
dpkg-deb -x ./*.deb linux
[[ -d linux/lib ]] || ln -s usr/lib linux/lib
depmod -b linux "${package#linux-image-}"

mkdir -p {early,root}/{bin,dev} early/{modules,root} root/{proc,data}
cp /bin/busybox early/bin/
cp /bin/busybox root/bin/
for applet in $(busybox --list | grep -vx busybox); do ln -s busybox "root/bin/$applet"; done
cp "$console" root/console

printf '#!/bin/busybox sh\n/bin/busybox --install -s /bin\n' >early/init
modprobe -d linux -S "${package#linux-image-}" -a --show-depends virtio_pci virtio_scsi sd_mod crc32c_generic ext4 |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }' >modules
xargs -a modules cp -t early/modules
sed 's|.*/|insmod /modules/|' modules >>early/init
cat >>early/init <<'END'
mount -t devtmpfs dev /dev
until [ -b /dev/sda2 ]; do sleep 0.1; done
mount -t ext4 /dev/sda2 /root
mount -t devtmpfs dev /root/dev
mount -t proc proc /root/proc
exec switch_root /root /bin/sh /console
END
chmod +x early/init
(cd early && find . | cpio --quiet -o -H newc -R 0:0) >initrd
cp linux/boot/vmlinuz-* kernel
printf 'default linux\nlabel linux\nkernel kernel\nappend initrd=initrd console=ttyS0 no_timer_check loglevel=5\n' >syslinux.cfg

truncate -s 192M disk
printf '2048,63MiB,6,*\n131072,,83\n' | sfdisk -q disk
dd if=/usr/lib/syslinux/mbr/mbr.bin of=disk conv=notrunc status=none
mformat -i disk@@1M -T $((63 * 2048)) -h 64 -s 32 -H 2048
mcopy -i disk@@1M kernel initrd syslinux.cfg ::
syslinux --install --offset $((1 << 20)) disk
mke2fs -q -F -t ext4 -b 4096 -d root -E nodiscard,offset=$((64 << 20)) disk 128M
qemu-img convert -f raw -O qcow2 disk "$image"
