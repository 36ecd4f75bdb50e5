package PVE::Storage::Custom::Reo::Client;

# One pool's part of REO's API, through whichever of its gateways answers.
#
# A read is repeated until it is answered or time is up. A change is sent once, to a gateway that has just answered,
# because one whose reply is lost may have been made. Only a refusal as `busy` is known to have changed nothing.
# (HTTP::Tiny itself repeats a PUT or a DELETE once if the connection is closed, which does no harm.)
# Proxmox runs this under `perl -T`, so whatever reaches a socket is taken from a match.

use v5.36;

use HTTP::Tiny;
use JSON::PP qw(decode_json encode_json);
use List::Util qw(pairmap);
use Time::HiRes qw(sleep time);

# Root's alone, and the same on all nodes. It is no option, or whoever may edit a storage could have any file sent away.
our $PRIVATE_DIRECTORY = '/etc/pve/priv/storage';
# How long to wait for a failover, or for the session of a guest that has just stopped to end.
our $PATIENCE_SECONDS = 25;

my $GREETING_SECONDS = 2;
my $CHANGE_SECONDS = 50;    # Proxmox gives up a storage's lock after 60
my $PAUSE_SECONDS = 0.25;
my $SHUNNED_SECONDS = 60;
my $NO_REPLY = 599;         # HTTP::Tiny's own status

my %silent_at;              # by URL. Such a gateway is asked last for a while, so that not every call waits for it.

sub _read_token ($file) {
    my $next = 'put there what `reoctl token create` prints';
    open my $handle, '<', $file or die "cannot read the API token from $file: $!; $next\n";
    my $text = do { local $/ = undef; <$handle> // '' };
    close $handle;
    my ($token) = $text =~ /\A(?:\xef\xbb\xbf)?\s*([!-~]+)\s*\z/a or die "$file must hold one token and no more; $next\n";
    return $token;
}

sub _parse_url ($text) {
    my ($url) = $text =~ m{\A(https?://(?:[\w.-]+|\[[\da-fA-F:.]+\]):\d{1,5})/?\z}a
        or die "reo-api takes URLs such as https://192.0.2.1:7360, separated by commas\n";
    return $url;
}

sub split_list ($text) {
    return grep { length } split /[\s,;]+/, $text // '';
}

# With `seconds`, a read gives up after that long.
sub new ($class, $storeid, $scfg, %options) {
    my @urls = map { _parse_url($_) } split_list($scfg->{'reo-api'});
    die "reo-api names no gateway\n" if !@urls;
    return bless {
        gateways => \@urls,
        token => _read_token("$PRIVATE_DIRECTORY/$storeid.reo-token"),
        authority => "$PRIVATE_DIRECTORY/$storeid.reo-ca",
        pool => $scfg->{pool},
        seconds => $options{seconds} || $PATIENCE_SECONDS,
    }, $class;
}

sub _escape ($text) {
    utf8::encode($text);
    return $text =~ s/([^\w.~-])/sprintf '%%%02X', ord $1/ager;
}

# Gives the reply, or a failure as the API words them: {error => {code, message, next}}.
sub _send ($self, $gateway, $seconds, $request) {
    my ($method, $path, $arguments) = @$request;
    my %options = (headers => { Authorization => "Bearer $self->{token}" });
    if ($method eq 'GET' || $method eq 'DELETE') {
        $path .= '?' . join '&', pairmap { "$a=" . _escape($b) } %$arguments if %$arguments;
    } else {
        $options{headers}{'Content-Type'} = 'application/json';
        $options{content} = encode_json($arguments);
    }
    my $http = HTTP::Tiny->new(
        timeout => $seconds,
        max_redirect => 0,
        keep_alive => 0,
        (map { $_ => undef } qw(proxy http_proxy https_proxy)),
        verify_SSL => 1,
        SSL_options => -e $self->{authority} ? { SSL_ca_file => $self->{authority} } : {},
    );
    my $response = $http->request($method, "$gateway$path", \%options);
    my $reply = eval { decode_json($response->{content}) };
    return $reply if ref $reply eq 'HASH' && ($response->{success} || ref $reply->{error} eq 'HASH');

    my $cause = $response->{status} == $NO_REPLY ? $response->{content} =~ s/\s+\z//r : "not REO's API";
    return { error => { code => 'no_reply', message => $cause } };
}

sub _code ($reply) {
    return $reply->{error} ? $reply->{error}{code} : '';
}

sub _checked ($reply) {
    my $error = $reply->{error} or return $reply;
    die join('; ', grep { length } "REO: $error->{message}", $error->{next}) . "\n";
}

# The first gateway that answers and takes our token. If none does, it dies with each one's reason.
sub _gateway ($self) {
    return $self->{gateway} if $self->{gateway};
    my $is_shunned = sub ($gateway) { time - ($silent_at{$gateway} // 0) < $SHUNNED_SECONDS };
    my @gateways = $self->{gateways}->@*;
    my @reasons;
    for my $gateway ((grep { !$is_shunned->($_) } @gateways), (grep { $is_shunned->($_) } @gateways)) {
        my $reply = $self->_send($gateway, $GREETING_SECONDS, [GET => '/v1/server', {}]);
        return $self->{gateway} = $gateway if !$reply->{error};
        $silent_at{$gateway} = time;
        push @reasons, "$gateway: $reply->{error}{message}";
    }
    die 'no REO gateway can be used: ' . join('; ', @reasons) . "\n";
}

sub _path ($self, $parts) {
    return join '/', '/v1/pools', map { _escape($_) } $self->{pool}, @$parts;
}

sub _read ($self, $parts, %arguments) {
    my $deadline = time + $self->{seconds};
    my $reply;
    while (1) {
        $reply = $self->_send($self->_gateway, $self->{seconds}, [GET => $self->_path($parts), \%arguments]);
        my $may_pass = _code($reply) =~ /\A(?:no_reply|unavailable|timeout|too_many_requests)\z/;
        last if !$may_pass || time >= $deadline;
        delete $self->{gateway};
        sleep $PAUSE_SECONDS;
    }
    return $reply;
}

# Each of these takes the parts of a path below the pool's.
sub get ($self, @parts) {
    return _checked($self->_read(\@parts));
}

# Nothing, if it is not there.
sub find ($self, @parts) {
    my $reply = $self->_read(\@parts);
    return _checked($reply) if _code($reply) ne 'not_found';
    $self->get;    # dies if it is the pool that is missing
    return;
}

sub list ($self, @parts) {
    my (@items, $cursor);
    do {
        my $page = _checked($self->_read(\@parts, defined $cursor ? (cursor => $cursor) : ()));
        push @items, $page->{items}->@*;
        $cursor = $page->{next};
    } while (defined $cursor);
    return @items;
}

sub change ($self, $method, $parts, %arguments) {
    my $deadline = time + $self->{seconds};
    my $gateway = $self->_gateway;
    my $reply;
    while (1) {
        $reply = $self->_send($gateway, $CHANGE_SECONDS, [$method, $self->_path($parts), \%arguments]);
        last if _code($reply) ne 'busy' || time >= $deadline;
        sleep $PAUSE_SECONDS;
    }
    $reply->{error}{next} = "$gateway may have made the change, so look before you repeat it"
        if _code($reply) eq 'no_reply';
    return _checked($reply);
}

1;
