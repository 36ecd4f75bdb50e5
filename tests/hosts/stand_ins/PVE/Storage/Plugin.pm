package PVE::Storage::Plugin;

# Stands in for Proxmox's base class, with the two methods that the plugin inherits and calls.

use v5.36;

sub check_config ($class, $storeid, $config, @) {
    return {%$config};
}

sub find_free_diskname ($class, $storeid, $scfg, $vmid, @) {
    my %taken = map { $_->{volid} =~ /-disk-(\d+)\z/ ? ($1 => 1) : () } $class->list_images($storeid, $scfg, $vmid)->@*;
    my $number = 0;
    $number++ while $taken{$number};
    return "vm-$vmid-disk-$number";
}

1;
