#!/usr/bin/perl -T
# Usage: call_plugin.pl METHOD [ARGUMENT]...
# Calls the plugin as Proxmox's daemons do, with taint checks, and prints what it returns as a JSON array.
# The argument ID is the storage's name, "san"; CONFIG is ./storage.json; null, [...] and {...} are JSON.

use v5.36;

use JSON::PP;
use Scalar::Util qw(tainted);
use PVE::Storage;
use PVE::Storage::Custom::ReoPlugin;

my $json = JSON::PP->new->canonical->allow_nonref;

sub configuration () {
    open my $file, '<', 'storage.json' or die "storage.json: $!\n";
    my $text = do { local $/ = undef; <$file> };
    close $file;
    # JSON::PP happens to clear the taint that a value from a file has.
    my $taint = substr $text, 0, 0;
    my $config = $json->decode($text);
    return { map { $_ => $config->{$_} . $taint } keys %$config };
}

sub argument ($text) {
    return 'san' if $text eq 'ID';
    return configuration() if $text eq 'CONFIG';
    return $json->decode($text) if $text =~ /\A(?:null\z|[[{])/;
    return ($text =~ /\A(.*)\z/s)[0];
}

sub has_taint ($value) {
    return tainted($value) if !ref $value;
    return scalar grep { has_taint($_) } ref $value eq 'HASH' ? values %$value : @$value;
}

local $SIG{__WARN__} = sub ($text) { print {*STDERR} $text; exit 2 };
local $PVE::Storage::API_VERSION = argument($ENV{API_VERSION} // $PVE::Storage::API_VERSION);
local $PVE::Storage::Custom::Reo::Client::PRIVATE_DIRECTORY = 'private';
local $PVE::Storage::Custom::Reo::Client::PATIENCE_SECONDS = argument($ENV{PLUGIN_PATIENCE} // 60);

my ($method, @arguments) = map { argument($_) } @ARGV;
my @results = PVE::Storage::Custom::ReoPlugin->$method(@arguments);
die "$method returns a tainted value, which Proxmox could not put into a command\n" if has_taint(\@results);
say $json->encode(\@results);
