#!/bin/bash
# Usage: deploy/debian/pack.sh STAGE VERSION OUTPUT_DIRECTORY
# Turns an installation in STAGE/debian/reo into a package.
set -euo pipefail
umask 022

here=$(realpath "$(dirname "$0")")
output=$(realpath "$3")
cd "$1"
root=debian/reo

install -D -t "$root/DEBIAN" "$here"/{postinst,prerm,postrm}
(cd "$root" && find etc -type f -printf '/%p\n') >"$root/DEBIAN/conffiles"
strip --strip-debug "$root"/usr/bin/* "$root"/usr/lib/reo/*
gzip -9n "$root"/usr/share/man/man?/*
chmod -R u+w,go-w,a+rX "$root"

echo 'Source: reo' >debian/control
libraries=$(dpkg-shlibdeps -O --warnings=0 "$root"/usr/bin/* "$root"/usr/lib/reo/*)
cat - "$here/control" >"$root/DEBIAN/control" <<END
Package: reo
Version: $2
Architecture: $(dpkg --print-architecture)
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: tgt (>= 1:1.0.85), ${libraries#shlibs:Depends=}
END
dpkg-deb --root-owner-group -Zgzip --build "$root" "$output"
