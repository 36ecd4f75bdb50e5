package PVE::Storage::Custom::ReoPlugin;

# The storage type `reo` of Proxmox VE 8 and 9. See docs/proxmox.md.
#
# A disk is the volume of the same name, which QEMU opens over iSCSI itself. All state is in the pool: a volume or snapshot
# is exported when Proxmox first asks where it is, and stays so until it is deleted, because another node may be using it.
# The order of $storeid and $scfg differs from method to method, and later versions of Proxmox append arguments.

use v5.36;

use List::Util qw(max min);
use PVE::Storage::Custom::Reo::Client;

use parent 'PVE::Storage::Plugin';

my $NEWEST_API_VERSION = 15;
my $STATUS_SECONDS = 3;                # pvestatd asks every storage in turn, every 10 s
my $PAGE_BYTES = 4096;
my $TEMPLATE_SNAPSHOT = 'pve.base';    # the names of Proxmox's own snapshots have no dot
my $DISK_NAME = qr/\A((vm|base)-(\d+)-[\w.-]+)\z/a;

# Proxmox refuses a plugin that is newer than itself, and warns of one that is older.
sub api (@) {
    return min(PVE::Storage::APIVER(), $NEWEST_API_VERSION);
}

sub type (@) {
    return 'reo';
}

sub plugindata (@) {
    return {
        content => [{ images => 1 }, { images => 1 }],
        format => [{ raw => 1 }, 'raw'],
        'sensitive-properties' => {},
    };
}

sub properties (@) {
    my %descriptions = (
        'reo-api' => "The URLs of the REO gateways' API, separated by commas. The first that answers is used.",
        'reo-allow' => 'The addresses or networks from which the nodes reach iSCSI, separated by commas.',
        'reo-class' => "The REO storage class of new disks, or 'auto'.",
    );
    return { map { $_ => { type => 'string', description => $descriptions{$_} } } keys %descriptions };
}

sub options (@) {
    return {
        pool => { fixed => 1 },
        'reo-api' => {},
        'reo-allow' => {},
        map { $_ => { optional => 1 } } qw(reo-class portal content format nodes disable shared bwlimit),
    };
}

# All nodes see the same volumes. Told otherwise, Proxmox would migrate a disk onto itself and then delete it.
sub check_config ($class, $storeid, $config, $create, @rest) {
    my $checked = $class->SUPER::check_config($storeid, $config, $create, @rest);
    $checked->{shared} = 1 if $create || exists $checked->{shared};
    return $checked;
}

sub _client (@arguments) {
    return PVE::Storage::Custom::Reo::Client->new(@arguments);
}

sub _name ($volname, $snapname) {
    return length $snapname ? "$volname\@$snapname" : $volname;
}

sub _whole_pages ($bytes) {
    return max(1, int(($bytes + $PAGE_BYTES - 1) / $PAGE_BYTES)) * $PAGE_BYTES;
}

# A number from the API, untainted.
sub _number ($value) {
    my ($digits) = ($value // '') =~ /\A(\d+)\z/a or die "REO: a reply lacks a number\n";
    return 0 + $digits;
}

sub _allowed ($scfg) {
    return [PVE::Storage::Custom::Reo::Client::split_list($scfg->{'reo-allow'})];
}

# The volume or snapshot, with its export. A target is named for the volume's id, which outlasts a rename and is never
# reused, so a guest that still has an old URL cannot reach a new disk.
sub _exported ($client, $scfg, $name) {
    my $volume = $client->get(volumes => $name);
    return $volume if $volume->{export};
    return $client->change(PUT => [volumes => $name, 'export'], target => "pve-$volume->{id}", allow => _allowed($scfg));
}

# Refused while a guest is connected.
sub _unexport ($client, $volume) {
    $client->change(DELETE => [volumes => $volume->{name}, 'export']) if $volume->{export};
    return;
}

sub _lun ($storeid, $scfg, $name) {
    my $url = _exported(_client($storeid, $scfg), $scfg, $name)->{export}{url} // '';
    my ($portal, $target, $lun) = $url =~ m{\Aiscsi://([\w.:\[\]-]+)/([\w.:-]+)/(\d+)\z}a
        or die "REO: the gateway has no iSCSI portal for $name; `reoctl status` says why\n";
    if (defined $scfg->{portal}) {
        ($portal) = $scfg->{portal} =~ /\A([\w.:\[\]-]+)\z/a or die "portal must be ADDRESS or ADDRESS:PORT\n";
    }
    return { portal => $portal, target => $target, lun => 0 + $lun };
}

# The API takes a repeated create for a success. To Proxmox that would be a second disk with the first one's data.
sub _expect_new ($reply, $name) {
    die "REO: $name already exists\n" if !$reply->{created};
    return;
}

sub _snapshot ($client, $name) {
    return $client->change(POST => ['snapshots'], snapshots => [$name]);
}

sub _delete_snapshot ($client, $name) {
    my $snapshot = $client->find(snapshots => $name) or return;
    _unexport($client, $snapshot);
    $client->change(DELETE => [snapshots => $name]);
    return;
}

# The storage

sub activate_storage ($class, $storeid, $scfg, @) {
    die "reo-allow names no address\n" if !_allowed($scfg)->@*;
    _client($storeid, $scfg, seconds => $STATUS_SECONDS)->get;
    return 1;
}

sub deactivate_storage (@) {
    return 1;
}

sub status ($class, $storeid, $scfg, @) {
    my $pool = _client($storeid, $scfg, seconds => $STATUS_SECONDS)->get;
    my ($total, $used) = map { _number($_) } $pool->@{qw(capacity_bytes used_bytes)};
    return ($total, max(0, $total - $used), $used, $pool->{serving} eq 'nothing' ? 0 : 1);
}

sub get_identity ($class, $scfg, $storeid, @) {
    return _client($storeid, $scfg)->get->{id};
}

# Disks

# A linked clone does not depend on its template, so its name does not mention it.
sub parse_volname ($class, $volname, @) {
    my ($name, $kind, $vmid) = $volname =~ $DISK_NAME
        or die "'$volname' is not the name of a disk, such as vm-100-disk-0\n";
    return ('images', $name, $vmid, undef, undef, $kind eq 'base', 'raw');
}

sub list_images ($class, $storeid, $scfg, $vmid = undef, $vollist = undef, @) {
    my %wanted = map { $_ => 1 } @{ $vollist // [] };
    my @images;
    for my $volume (_client($storeid, $scfg)->list('volumes')) {
        my ($name, undef, $owner) = $volume->{name} =~ $DISK_NAME or next;
        my $volid = "$storeid:$name";
        next if $vollist ? !$wanted{$volid} : defined $vmid && $owner ne $vmid;
        my %numbers = (size => 'size_bytes', used => 'used_bytes', ctime => 'created_at');
        $_ = _number($volume->{$_}) for values %numbers;
        push @images, { volid => $volid, vmid => $owner, format => 'raw', %numbers };
    }
    return \@images;
}

sub alloc_image ($class, $storeid, $scfg, $vmid, $format, $name, $kibibytes, @) {
    die "REO keeps disks as raw, not as $format\n" if $format ne 'raw';
    $name ||= $class->find_free_diskname($storeid, $scfg, $vmid);
    my (undef, $checked, $owner) = $class->parse_volname($name);
    die "the name of a disk of guest $vmid must begin with vm-$vmid-\n" if $owner ne $vmid;

    my %volume = (name => $checked, size => _whole_pages($kibibytes * 1024), block_size => 512);
    $volume{class} = $scfg->{'reo-class'} if length $scfg->{'reo-class'};
    _expect_new(_client($storeid, $scfg)->change(POST => ['volumes'], %volume), $checked);
    return $checked;
}

sub free_image ($class, $storeid, $scfg, $volname, @) {
    $class->parse_volname($volname);
    my $client = _client($storeid, $scfg);
    my $volume = $client->find(volumes => $volname) or return;
    _unexport($client, $_) for $volume, $client->list(volumes => $volname, 'snapshots');
    $client->change(DELETE => [volumes => $volname], recursive => 'true');
    return;
}

sub volume_size_info ($class, $scfg, $storeid, $volname, $seconds = undef, @) {
    my $volume = _client($storeid, $scfg, seconds => $seconds)->get(volumes => $volname);
    my ($size, $used, $created) = map { _number($_) } $volume->@{qw(size_bytes used_bytes created_at)};
    return wantarray ? ($size, 'raw', $used, undef, $created) : $size;
}

sub volume_resize ($class, $scfg, $storeid, $volname, $bytes, $running = undef, $snapname = undef, @) {
    die "a snapshot cannot be resized\n" if length $snapname;
    _client($storeid, $scfg)->change(POST => [volumes => $volname, 'resize'], size => _whole_pages($bytes));
    return 1;
}

sub rename_volume ($class, $scfg, $storeid, $volname, $vmid, $new_name = undef, @) {
    $new_name ||= $class->find_free_diskname($storeid, $scfg, $vmid);
    $class->parse_volname($_) for $volname, $new_name;
    _client($storeid, $scfg)->change(POST => [volumes => $volname, 'rename'], name => $new_name);
    return "$storeid:$new_name";
}

sub volume_has_feature ($class, $scfg, $feature, $storeid, $volname, $snapname = undef, @) {
    my %features_of = (
        disk => [qw(copy rename snapshot sparseinit template)],
        template => [qw(clone copy sparseinit)],
        snapshot => [qw(clone copy snapshot)],
    );
    my $is_template = ($class->parse_volname($volname))[5];
    my $kind = length $snapname ? 'snapshot' : $is_template ? 'template' : 'disk';
    return scalar grep { $_ eq $feature } $features_of{$kind}->@*;
}

# How QEMU reaches them

sub path ($class, $scfg, $volname, $storeid, $snapname = undef, @) {
    my ($type, $name, $vmid) = $class->parse_volname($volname);
    my $lun = _lun($storeid, $scfg, _name($name, $snapname));
    my $url = "iscsi://$lun->{portal}/$lun->{target}/$lun->{lun}";
    return wantarray ? ($url, $vmid, $type) : $url;
}

sub qemu_blockdev_options ($class, $scfg, $storeid, $volname, $machine = undef, $options = undef, @) {
    my $lun = _lun($storeid, $scfg, _name($volname, $options && $options->{'snapshot-name'}));
    return { driver => 'iscsi', transport => 'tcp', %$lun };
}

# Brings the target's addresses up to date with reo-allow. A target that an administrator made is left as it is.
sub activate_volume ($class, $storeid, $scfg, $volname, $snapname = undef, @) {
    my $client = _client($storeid, $scfg);
    my $volume = _exported($client, $scfg, _name($volname, $snapname));
    my $target = $volume->{export}{target};
    return 1 if $target ne "pve-$volume->{id}";

    my $wanted = _allowed($scfg);
    my $present = $client->get(targets => $target)->{allow};
    $client->change(PATCH => [targets => $target], allow => $wanted) if "@$present" ne "@$wanted";
    return 1;
}

sub deactivate_volume (@) {
    return 1;
}

# Snapshots, templates and clones

sub volume_snapshot ($class, $scfg, $storeid, $volname, $snapname, @) {
    my $name = _name($volname, $snapname);
    _expect_new(_snapshot(_client($storeid, $scfg), $name), $name);
    return;
}

sub volume_snapshot_delete ($class, $scfg, $storeid, $volname, $snapname, @) {
    _delete_snapshot(_client($storeid, $scfg), "$volname\@$snapname");
    return;
}

# Proxmox asks before it stops the guest. Newer snapshots are no obstacle.
sub volume_rollback_is_possible ($class, $scfg, $storeid, $volname, $snapname, @) {
    _client($storeid, $scfg)->get(snapshots => "$volname\@$snapname");
    return 1;
}

# REO keeps the abandoned state as a snapshot, which Proxmox would never show or free.
sub volume_snapshot_rollback ($class, $scfg, $storeid, $volname, $snapname, @) {
    my $client = _client($storeid, $scfg);
    my $saved = $client->change(POST => [snapshots => "$volname\@$snapname", 'rollback'])->{saved};
    eval { _delete_snapshot($client, $saved); 1 } or warn "the rollback is done, but $saved is left: $@\n";
    return;
}

# The rename comes last, so that a failure leaves an ordinary disk. A snapshot left by such a failure is out of date.
sub create_base ($class, $storeid, $scfg, $volname, @) {
    my (undef, $name, undef, undef, undef, $is_template) = $class->parse_volname($volname);
    die "$name is a template already\n" if $is_template;
    my $template = $name =~ s/\Avm-/base-/r;
    my $client = _client($storeid, $scfg);
    _delete_snapshot($client, _name($name, $TEMPLATE_SNAPSHOT));
    _snapshot($client, _name($name, $TEMPLATE_SNAPSHOT));
    $client->change(POST => [volumes => $name, 'rename'], name => $template);
    return $template;
}

sub clone_image ($class, $scfg, $storeid, $volname, $vmid, $snapname = undef, @) {
    my $is_template = ($class->parse_volname($volname))[5];
    die "only a template or a snapshot can be cloned, and $volname is neither\n" if !$is_template && !length $snapname;
    my $client = _client($storeid, $scfg);
    if (!length $snapname) {
        $snapname = $TEMPLATE_SNAPSHOT;
        # A template that was restored or moved here has none yet.
        _snapshot($client, _name($volname, $snapname)) if !$client->find(snapshots => _name($volname, $snapname));
    }
    my $name = $class->find_free_diskname($storeid, $scfg, $vmid);
    _expect_new($client->change(POST => [snapshots => _name($volname, $snapname), 'clone'], name => $name), $name);
    return $name;
}

1;
