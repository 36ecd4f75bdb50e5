#!/bin/bash
# Usage: deploy/debian/pack.sh PACKAGE STAGE VERSION OUTPUT_DIRECTORY
# Turns an installation in STAGE/debian/PACKAGE into a package, with the control files in deploy/debian/PACKAGE.
set -euo pipefail
umask 022

package=$1 version=$3
control_files=$(realpath "$(dirname "$0")/$package")
output=$(realpath "$4")
# Debian insists on an address. The default one is in a domain that is reserved for examples, and reaches nobody.
maintainer="${DEBFULLNAME:-REO project} <${DEBEMAIL:-reo@example.org}>"
cd "$2"
root=debian/$package

# Readies the server's files, and prints the fields that depend on them.
prepare_server() {
    local programs=("$root"/usr/bin/* "$root"/usr/lib/reo/*) libraries
    (cd "$root" && find etc -type f -printf '/%p\n') >"$root/DEBIAN/conffiles"
    strip --strip-unneeded --remove-section=.comment "${programs[@]}"
    gzip -9n "$root"/usr/share/man/man?/*
    cp /usr/share/doc/node-preact/copyright "$root/usr/share/doc/reo/copyright.preact" # the dashboard has it inside
    echo 'Source: reo' >debian/control
    libraries=$(dpkg-shlibdeps -O --warnings=0 "${programs[@]}")
    echo "Architecture: $(dpkg --print-architecture)"
    echo "Depends: tgt (>= 1:1.0.85), ${libraries#shlibs:Depends=}"
}

cp -rT "$control_files" "$root/DEBIAN"
find "$root/DEBIAN" -name 'p*' -exec chmod 755 {} +
gzip -9n >"$root/usr/share/doc/$package/changelog.gz" <<END
reo ($version) unstable; urgency=medium

  * Built from the repository, whose log lists the changes.

 -- $maintainer  $(date -R ${SOURCE_DATE_EPOCH:+-d "@$SOURCE_DATE_EPOCH"})
END
{
    echo "Package: $package"
    if [[ $package == reo ]]; then prepare_server; else printf 'Source: reo\nArchitecture: all\n'; fi
    cat - "$control_files/control" <<END
Version: $version
Installed-Size: $(du -sk "$root" | cut -f1)
Section: admin
Priority: optional
Maintainer: $maintainer
END
} >"$root/DEBIAN/control"
chmod -R u+w,go-w,a+rX "$root"
dpkg-deb --root-owner-group -Zgzip --build "$root" "$output"
