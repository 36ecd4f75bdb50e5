package PVE::Storage;

# Stands in for Proxmox's module: the plugin asks it only for its version.

use v5.36;

our $API_VERSION = 11;

sub APIVER () {
    return $API_VERSION;
}

1;
