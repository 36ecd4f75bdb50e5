#include "clients/ctl/print.h"

// clang-format off
#define OPTIONS(...) .options = (const struct ctl_option[]){__VA_ARGS__, {0}}
#define FLAG(name, field, help) {name, NULL, OPTION_FLAG, field, help, false}
#define VALUE(name, value, kind, field, help) {name, value, OPTION_##kind, field, help, false}
#define NEEDS(name, value, kind, field, help) {name, value, OPTION_##kind, field, help, true}

#define YES(consequence) NEEDS("yes", NULL, FLAG, NULL, consequence)
#define WAIT FLAG("wait", NULL, "show progress until the job ends, and fail if it does")
#define IF_ABSENT FLAG("if-absent", NULL, "succeed if just this is there already")
#define DRY_RUN FLAG("dry-run", "dry_run", "show the result and change nothing")
#define OVERWRITE FLAG("force", "force", "overwrite a file system, a partition table or another pool")
#define DISCONNECT FLAG("force", "force", "even while initiators are connected")
#define SPACE VALUE("space-seconds", "N", NUMBER, "space_seconds", "time for working out what deleting would free (default: 3)")
#define ROTATION VALUE("rotation", "left|right|none", TEXT, "rotation", "how a built-in code moves its parity along")
#define SHAPE \
    VALUE("width", "N", NUMBER, "width", "members to a stripe (default: all, spares aside)"), ROTATION, \
    VALUE("strip", "SIZE", TEXT, "strip", "what a stripe takes of each member")
#define CODE_SHAPE VALUE("width", "N", NUMBER, "width", "members to a stripe"), ROTATION
#define PAGES \
    VALUE("limit", "N", NUMBER, "limit", "one page of at most N, not everything"), \
    VALUE("cursor", "CURSOR", TEXT, "cursor", "go on where an earlier page ended")
#define KEY(NEED, help) \
    NEED("encryption-key-file", "FILE", KEY_FILE, "encryption_key", help), \
    FLAG("forget-key-file", "forget_key_file", "do not remember its path, so that the pool is locked after a restart")
#define ACCESS \
    VALUE("allow", "ADDR/CIDR", LIST, "allow", "admit this address or range; may be repeated"), \
    VALUE("allow-initiator", "IQN", LIST, "allow_initiators", "admit this initiator name; may be repeated"), \
    VALUE("allow-host", "HOST", LIST, "allow_hosts", "admit this host, by its own names and secret; may be repeated"), \
    VALUE("chap-user", "NAME", TEXT, "chap_user", "require CHAP with this user"), \
    VALUE("chap-secret-file", "FILE", FILE, "chap_secret", "and the secret in this file")

#define KEEP VALUE("keep", "POLICY", TEXT, "keep", "what the far side keeps besides the newest, as for snapshot-keep")
#define BANDWIDTH VALUE("bandwidth", "SIZE", SIZE, "bandwidth", "the most to send in a second; 0 for no limit")

#define POOL "/v1/pools/{}"
#define MEMBER POOL "/members/{}"
#define VOLUME POOL "/volumes/{}"
#define SNAPSHOT POOL "/snapshots/{}"
#define TO(verb, where) .method = #verb, .path = where
#define LIST_OF(where, printer) TO(GET, where), .paged = true, .print = printer

const struct ctl_option global_options[] = {
    VALUE("state-dir", "DIR", TEXT, NULL, "that of a reod on this machine (default: $REO_STATE_DIR, or as reod)"),
    VALUE("api", "URL", TEXT, NULL, "or the address of any reod"),
    VALUE("token-file", "FILE", TEXT, NULL, "and a copy of one of its tokens"),
    VALUE("ca-file", "FILE", TEXT, NULL, "the authority that signed its certificate"),
    FLAG("json", NULL, "print the API's reply"),
    FLAG("help", NULL, "show a command's options and examples"),
    FLAG("version", NULL, "show the version"),
    {0},
};

const struct ctl_command commands[] = {
    {"status", "[POOL]", "Show the verdict, and every problem with its next step",
     .details = "Exits with 0 if healthy, 1 on any warning, 2 if data is unavailable or lost, and 3 if it cannot tell.",
     .examples = "status\n--json status tank", TO(GET, "/v1/status"), .fields = {"pool"},
     .print = print_status, .run = run_status},

    {"top", "[POOL]", "Show the load by volume, initiator and member, busiest first, every second",
     .details = "The times are means over the last second. QUEUE is the mean number of requests in progress.",
     .examples = "top\n--json top tank --once", LIST_OF("/v1/load", print_load), .fields = {"pool"}, .run = run_top,
     OPTIONS(FLAG("once", NULL, "show it once; --json does so too"))},

    {"disk list", "[DIR]", "List the gateway's disks, and which are free for a pool", .examples = "disk list\ndisk list /dev/disk/by-id",
     TO(GET, "/v1/disks"), .fields = {"directory"}, .print = print_disk_list},

    {"pool create", "POOL MEMBER...", "Make a pool of disks or files",
     .details = "It needs --code. With --dry-run and no code, it compares the codes that suit the disks.",
     .examples = "pool create tank --code rdp /dev/sd[b-g] --spare /dev/sdh\n"
                 "pool create tank --dry-run /dev/sd[b-m] --fast /dev/nvme0n1\n"
                 "pool create tank --code cauchy:4+3 --dry-run reo://n{1..7}:7361/d0",
     TO(POST, "/v1/pools"), .fields = {"name", "members"}, .print = print_creation,
     OPTIONS(VALUE("code", "CODE", CODE, "code", "see reoctl code list; @FILE for your own"), SHAPE,
             VALUE("fast", "MEMBER", DISKS, "fast", "an SSD for the log and the metadata; may be repeated"),
             VALUE("spare", "MEMBER", DISKS, "spares", "a hot spare; may be repeated"),
             KEY(VALUE, "encrypt it under this passphrase or key"), DRY_RUN,
             FLAG("force", "force", "overwrite used disks; accept not surviving one failure domain"), IF_ABSENT)},
    {"pool list", "", "List the pools", .examples = "pool list", LIST_OF("/v1/pools", print_pool_list)},
    {"pool show", "POOL", "Show a pool's members, jobs and settings", .examples = "pool show tank",
     TO(GET, POOL), .print = print_pool},
    {"pool set", "POOL KEY=VALUE...", "Change a pool's settings",
     .details = "rebuild-min, rebuild-max, scrub-max and migrate-max are sizes a second; a maximum of 0 is no limit.\n"
                "rebuild-order is popular or sequential. rebuild-delay and scrub-every are durations, such as 5m or 14d.\n"
                "warn-at is a percentage. drills is on or off. spp is off, half, third or fourth. optimizer is auto,\n"
                "gradient, baseline or exhaustive, with optimizer-objective (io or xor) and optimizer-window.\n"
                "fair-share, remap and trim are on or off, fold is auto, on or off, and clean-reserve is a percentage of the free room.\n"
                "log-copies is auto or a number. hot-class is off, or the class for hot data of volumes with class=auto.\n"
                "reoctl pool show lists every key and its value.",
     .examples = "pool set tank rebuild-max=200M scrub-every=14d\npool set tank drills=on",
     TO(PATCH, POOL), .fields = {NULL, "settings"}, .done = "The settings of {} are changed.",
     OPTIONS(FLAG("force", "force", "accept a hot-class that survives fewer failures than default"))},
    {"pool destroy", "POOL", "Erase a pool's labels, and with them all its data", .examples = "pool destroy tank --yes",
     TO(DELETE, POOL), .print = print_removal, OPTIONS(YES("every volume and snapshot is lost for good"))},
    {"pool release", "POOL", "Close a pool and forget it, so that another machine can import it",
     .examples = "pool release tank", TO(POST, POOL "/release"), .print = print_removal, OPTIONS(DISCONNECT)},
    {"pool scan", "[DIR]", "Look for pools by reading labels",
     .details = "Without DIR it looks in /dev and wherever it has seen members before.",
     .examples = "pool scan\npool scan /dev/disk/by-id", TO(POST, "/v1/scan"), .fields = {"directory"},
     .print = print_scan},
    {"pool import", "POOL [MEMBER...]", "Open a pool from its members, with its volumes and exports",
     .details = "POOL is a name or an id. A MEMBER may be a directory. Without any, it looks where reoctl pool scan does.",
     .examples = "pool import tank\npool import tank --read-only /mnt/images\n"
                 "pool import 5f0c1d2e3a4b5c6d7e8f90a1b2c3d4e5 --as old-tank",
     TO(POST, POOL "/import"), .fields = {NULL, "members"}, .print = print_pool_summary,
     OPTIONS(VALUE("as", "NEW", TEXT, "as", "give it this name, as when its own is taken"),
             FLAG("read-only", "read_only", "write nothing to any member"),
             KEY(VALUE, "of an encrypted pool, which is locked without it"),
             FLAG("force", "force", "even if the newest writes may be on members that are absent"))},
    {"pool rename", "POOL NAME", "Give a pool another name, online; its exports keep their URLs",
     .examples = "pool rename tank vault", TO(POST, POOL "/rename"), .fields = {NULL, "name"},
     .print = print_pool_summary},
    {"pool unlock", "POOL", "Give reod the key of an encrypted pool, and open the pool",
     .details = "For a pool that is open it checks the key. In a cluster, the gateway that is asked keeps it for a failover.\n"
                "To type a passphrase, give <(systemd-ask-password) as the file.",
     .examples = "pool unlock tank --encryption-key-file tank.key",
     TO(POST, POOL "/unlock"), .print = print_pool_summary, OPTIONS(KEY(NEEDS, "its passphrase or key"))},
    {"pool rekey", "POOL", "Change the key that opens an encrypted pool, online",
     .details = "Keep the old key until this has succeeded and every member is in service. The data is not written again.",
     .examples = "pool rekey tank --encryption-key-file tank.key",
     TO(POST, POOL "/rekey"), .done = "The key of {} is changed.", OPTIONS(KEY(NEEDS, "the new passphrase or key"))},
    {"pool scrub", "POOL", "Check every checksum and parity, and repair what is wrong",
     .examples = "pool scrub tank --wait", TO(POST, POOL "/scrub"), .print = print_job_start, OPTIONS(WAIT)},
    {"pool trim", "POOL", "Discard all free room on the members, so that sparse files shrink",
     .details = "With the setting trim=on, room is also discarded by itself some time after it was freed.",
     .examples = "pool trim tank --wait", TO(POST, POOL "/trim"), .print = print_job_start, OPTIONS(WAIT)},
    {"pool upgrade", "POOL", "Turn on this release's format features, online; one way",
     .details = "reoctl status says what it would bring. Its job checks every row against its parity, within scrub-max,\n"
                "and can be paused but not cancelled. In a cluster, every gateway needs this release first.",
     .examples = "pool upgrade tank --yes --wait", TO(POST, POOL "/upgrade"), .print = print_upgrade,
     OPTIONS(YES("earlier releases can never open the pool again"), WAIT)},
    {"pool errors", "POOL", "List the lost ranges, by volume and snapshot", .examples = "pool errors tank",
     LIST_OF(POOL "/errors", print_lost_ranges), OPTIONS(PAGES)},
    {"pool migrate", "POOL", "Change a pool's code, width, strip size or members, online",
     .details = "Pause, resume or cancel it with reoctl job. To reverse it, migrate to the layout that it came from.",
     .examples = "pool migrate tank --code rdp --add /dev/sdf --dry-run\npool migrate tank --remove /dev/sdb --wait",
     TO(POST, POOL "/migrate"), .print = print_migration,
     OPTIONS(VALUE("class", "CLASS", TEXT, "class", "whose layout changes, and whose tier new members join (default: default)"),
             VALUE("code", "CODE", CODE, "code", "the new code (default: the present one)"), SHAPE,
             VALUE("add", "MEMBER", DISKS, "add", "a new member; may be repeated"),
             VALUE("remove", "MEMBER", MEMBERS, "remove", "a member to empty and drop; may be repeated"), DRY_RUN,
             FLAG("force", "force", "overwrite used disks; accept surviving fewer failures; call off a removal"), WAIT)},
    {"pool wait", "POOL", "Wait until the cache is clean and no job is left", .examples = "pool wait tank",
     TO(POST, POOL "/settle"), .done = "{} has a clean cache and no job left.", .run = run_pool_wait,
     OPTIONS(FLAG("jobs", "jobs", "wait only for rebuilds, scrubs, migrations, moves, trims and upgrades, which end under load too"))},

    {"member add", "POOL MEMBER", "Give a pool another disk",
     .details = "To spread the data that is there over it as well, use reoctl pool migrate --add.",
     .examples = "member add tank /dev/sdh\nmember add tank /dev/nvme0n1 --fast", TO(POST, POOL "/members"), .fields = {NULL, "location"},
     .print = print_pool_summary,
     OPTIONS(OVERWRITE, IF_ABSENT, FLAG("fast", "fast", "an SSD, for the log, the metadata and fast classes"),
             FLAG("widen", "widen", "also make every stripe one member wider, in place"))},
    {"member replace", "POOL OLD NEW", "Rebuild a member onto a new disk or a spare",
     .details = "An old member that still works stays in service until the end.",
     .examples = "member replace tank /dev/sdc /dev/sdh --wait", TO(POST, MEMBER "/replace"),
     .fields = {NULL, NULL, "with"}, .print = print_job_start,
     OPTIONS(WAIT, FLAG("force", "force", "overwrite a used disk; accept a smaller one that lowers the capacity"))},
    {"member grow", "POOL MEMBER", "Use a member that was enlarged in place",
     .details = "Enlarge the file, partition or volume first. It cannot be made smaller again.",
     .examples = "member grow tank /dev/vg/disk1", TO(POST, MEMBER "/grow"), .print = print_pool_summary},
    {"member set", "POOL MEMBER domain=NAME", "Say which members fail together",
     .examples = "member set tank /dev/sdb domain=shelf1", TO(PATCH, MEMBER), .fields = {NULL, NULL, "."},
     .print = print_pool_summary},
    {"member clear", "POOL MEMBER", "Reset a member's error counts, and let a failed one return",
     .examples = "member clear tank /dev/sdc", TO(POST, MEMBER "/clear"), .print = print_pool_summary},
    {"member pull", "POOL MEMBER", "Take a member out, as if it were unplugged",
     .examples = "member pull tank /dev/sdc", TO(POST, MEMBER "/pull"), .print = print_pool_summary,
     OPTIONS(FLAG("force", "force", "even if data becomes unavailable"))},
    {"member insert", "POOL MEMBER", "Put a member back, as if it were plugged in again",
     .details = "It catches up on what it missed. If its labels were destroyed, it is rebuilt in full.",
     .examples = "member insert tank /dev/sdc", TO(POST, MEMBER "/insert"), .print = print_pool_summary,
     OPTIONS(OVERWRITE)},
    {"member fault", "POOL MEMBER KIND[=VALUE]", "Make a member misbehave, for a drill",
     .details = "The pool needs drills=on. KIND is delay[=TIME], bad-sectors[=WHERE], corruption[=WHERE],\n"
                "lost-writes[=WHERE] or none. WHERE is a share, such as 5%, or a range, such as 16M+64K.",
     .examples = "member fault tank /dev/sdc delay=500ms\nmember fault tank /dev/sdc none",
     TO(POST, MEMBER "/fault"), .fields = {NULL, NULL, "fault"}, .done = "{}: the faults of {} are changed."},
    {"spare add", "POOL MEMBER", "Give a pool a disk to rebuild onto by itself", .examples = "spare add tank /dev/sdh",
     TO(POST, POOL "/spares"), .fields = {NULL, "location"}, .done = "{} has the spare {}.",
     OPTIONS(OVERWRITE, IF_ABSENT, FLAG("fast", "fast", "it stands in for fast members, and not for bulk ones"))},
    {"spare remove", "POOL MEMBER", "Take a spare away", .examples = "spare remove tank /dev/sdh",
     TO(DELETE, POOL "/spares/{}"), .done = "{} no longer has the spare {}."},

    {"class create", "POOL/NAME", "Give a pool another code, for the volumes that name it",
     .details = "Classes of one tier share its free room. The width is that of the tier, unless the code or --width says less.",
     .examples = "class create tank/ssd --code mirror:3 --tier fast\nclass create tank/archive --code lrc:12+2+2 --dry-run",
     TO(POST, POOL "/classes"), .fields = {"name"}, .print = print_class_creation,
     OPTIONS(NEEDS("code", "CODE", CODE, "code", "see reoctl code list; @FILE for your own"), SHAPE,
             VALUE("tier", "bulk|fast", TEXT, "tier", "the members that it lies on (default: bulk)"), DRY_RUN,
             FLAG("force", "force", "accept not surviving one failure domain"), IF_ABSENT)},
    {"class list", "POOL", "List a pool's classes", .examples = "class list tank", TO(GET, POOL "/classes"),
     .print = print_class_list},
    {"class delete", "POOL/NAME", "Delete a class that no volume names", .examples = "class delete tank/ssd",
     TO(DELETE, POOL "/classes/{}"), .done = "The class {}/{} is deleted."},

    {"volume create", "POOL/VOL", "Make a thin volume", .examples = "volume create tank/db --size 500G",
     TO(POST, POOL "/volumes"), .fields = {"name"}, .print = print_volume_line,
     OPTIONS(NEEDS("size", "SIZE", SIZE, "size", "may be more than the pool has"),
             VALUE("block-size", "512|4096", TEXT, "block_size", "the sector size that initiators see (default: 512)"),
             VALUE("class", "CLASS", TEXT, "class", "see reoctl class list; auto follows the heat (default: default)"),
             FLAG("reserve", "reserve", "keep the room to write all of it, whatever the others do"),
             IF_ABSENT)},
    {"volume list", "[POOL]", "List the volumes", .examples = "volume list\nvolume list --label team=web", .fields = {"pool"},
     LIST_OF("/v1/volumes", print_volume_list),
     OPTIONS(VALUE("label", "KEY[=VALUE]", LIST, "label", "only those with this label; may be repeated"), PAGES)},
    {"volume show", "POOL/VOL[@SNAP]", "Show a volume or a snapshot", .examples = "volume show tank/db",
     TO(GET, VOLUME), .measures_space = true, .print = print_volume, OPTIONS(SPACE)},
    {"volume set", "POOL/VOL KEY=VALUE...", "Change a volume's settings",
     .details = "sync is always (durable when acknowledged) or standard (durable after a flush).\n"
                "snapshot-keep is a list of INTERVAL:COUNT for periodic snapshots.\n"
                "class is a class of the pool, or auto. The volume moves there online, with its snapshots.\n"
                "reserve is on or off: whether the pool keeps the room to write all of it.\n"
                "iops-max is requests a second, and bandwidth-max a size a second; 0 is no limit.\n"
                "label.KEY is any text; an empty one deletes the label.",
     .examples = "volume set tank/db snapshot-keep=1h:24,1d:14\nvolume set tank/scratch sync=standard",
     TO(PATCH, VOLUME), .fields = {NULL, "settings"}, .done = "The settings of {}/{} are changed."},
    {"volume rename", "POOL/VOL POOL/NEW", "Rename a volume; its export keeps its URL",
     .examples = "volume rename tank/db tank/db-old", TO(POST, VOLUME "/rename"), .fields = {NULL, "name"},
     .print = print_volume_line},
    {"volume delete", "POOL/VOL", "Delete a volume, and end its export", .examples = "volume delete tank/db --yes",
     TO(DELETE, VOLUME), .done = "{}/{} is deleted.",
     OPTIONS(YES("the volume's data is lost for good"), FLAG("recursive", "recursive", "its snapshots too"))},
    {"volume resize", "POOL/VOL", "Grow or shrink a volume", .examples = "volume resize tank/db --size +100G",
     TO(POST, VOLUME "/resize"), .print = print_volume_line,
     OPTIONS(NEEDS("size", "[+]SIZE", SIZE, "size", "the new size or, after a +, what to add"),
             FLAG("allow-shrink", "allow_shrink", "let it cut off the volume's end"))},
    {"volume promote", "POOL/VOL", "Make a replica writable", .examples = "volume promote vault/db",
     TO(POST, VOLUME "/promote"), .done = "{}/{} is writable."},
    {"volume export", "POOL/VOL[@SNAP]", "Serve a volume or a snapshot as an iSCSI LUN or over NBD, and print its URL",
     .details = "A new target needs at least one access rule. An initiator must pass every kind that is set.\n"
                "An NBD export has its own rules, which exporting it again replaces.",
     .examples = "volume export tank/db --allow 10.0.0.0/24\n"
                 "volume export tank/db --chap-user db --chap-secret-file secret.txt\n"
                 "volume export tank/db@monday --target db --lun 2\n"
                 "volume export tank/db --nbd --allow 10.0.0.7",
     TO(PUT, VOLUME "/export"), .print = print_export,
     OPTIONS(VALUE("target", "NAME", TEXT, "target", "a target to share (default: a new one named after the volume)"),
             VALUE("lun", "N", NUMBER, "lun", "from 1 (default: its last one, or the lowest unused one)"),
             FLAG("force", "force", "with --lun: reuse a number that an initiator may still take for another volume"),
             FLAG("read-only", "read_only", "refuse writes, as a snapshot always does"),
             FLAG("nbd", "nbd", "over NBD, beside any iSCSI export; takes only --allow and --read-only"), ACCESS)},
    {"volume unexport", "POOL/VOL[@SNAP]", "Stop serving a volume or a snapshot", .examples = "volume unexport tank/db",
     TO(DELETE, VOLUME "/export"), .print = print_unexport,
     OPTIONS(FLAG("nbd", "nbd", "end the NBD export, and not the iSCSI one"), DISCONNECT)},

    {"target list", "[POOL]", "List the targets, with their LUNs and access rules", .examples = "target list",
     .fields = {"pool"}, LIST_OF("/v1/targets", print_target_list)},
    {"target set", "POOL/NAME", "Change a target's access rules",
     .details = "Each kind of rule that is given replaces that kind. At least one rule must remain.",
     .examples = "target set tank/db --allow 10.0.0.7 --allow 10.0.0.8\ntarget set tank/db --chap-secret-file secret.txt",
     TO(PATCH, POOL "/targets/{}"), .print = print_target,
     OPTIONS(ACCESS, VALUE("any-address", NULL, EMPTY_LIST, "allow", "drop the address rules"),
             VALUE("any-initiator", NULL, EMPTY_LIST, "allow_initiators", "drop the name rules"),
             VALUE("any-host", NULL, EMPTY_LIST, "allow_hosts", "drop the host rules"),
             VALUE("no-chap", NULL, EMPTY_TEXT, "chap_user", "turn CHAP off"))},
    {"host create", "NAME", "Name a machine and give it secrets of its own, for targets to allow",
     .details = "Its secret admits only its own initiator names, and only to targets that have --allow-host NAME.",
     .examples = "host create kvm1 --initiator iqn.2026-01.com.example:kvm1 --chap-user kvm1 --chap-secret-file secret.txt",
     TO(POST, "/v1/hosts"), .fields = {"name"}, .done = "The host {} is created.",
     OPTIONS(NEEDS("initiator", "IQN", LIST, "initiators", "one of its iSCSI names; may be repeated"),
             VALUE("chap-user", "USER", TEXT, "chap_user", "it must log in by CHAP as this user"),
             VALUE("chap-secret-file", "FILE", FILE, "chap_secret", "with the secret in this file"),
             VALUE("mutual-user", "USER", TEXT, "mutual_user", "a target answers its challenge as this user"),
             VALUE("mutual-secret-file", "FILE", FILE, "mutual_secret", "with the secret in this file"),
             FLAG("force", "force", "replace a host of that name, closing its sessions if the secret changes"))},
    {"host list", "", "List the hosts, and the targets that allow them", .examples = "host list", TO(GET, "/v1/hosts"),
     .print = print_host_list},
    {"host delete", "NAME", "Forget a host that no target allows", .examples = "host delete kvm1",
     TO(DELETE, "/v1/hosts/{}"), .done = "The host {} is deleted.",
     OPTIONS(FLAG("force", "force", "even if one does, closing its sessions"))},
    {"session list", "[POOL]", "List the connected initiators", .examples = "session list", .fields = {"pool"},
     LIST_OF("/v1/sessions", print_session_list)},
    {"event list", "[POOL]", "List what has happened, newest first", .examples = "event list tank --limit 20",
     .fields = {"pool"}, LIST_OF("/v1/events", print_event_list), OPTIONS(PAGES)},

    {"snapshot create", "POOL/VOL@SNAP...", "Take snapshots, all of the same instant",
     .examples = "snapshot create tank/db@monday\nsnapshot create tank/db@upgrade tank/db-log@upgrade",
     TO(POST, POOL "/snapshots"), .fields = {"snapshots"}, .print = print_new_snapshots, OPTIONS(IF_ABSENT)},
    {"snapshot list", "POOL/VOL", "List a volume's snapshots, oldest first", .examples = "snapshot list tank/db",
     LIST_OF(VOLUME "/snapshots", print_snapshot_list), .measures_space = true, OPTIONS(SPACE, PAGES)},
    {"snapshot delete", "POOL/VOL@SNAP", "Delete a snapshot; its clones go on working",
     .details = "A range goes whole or not at all: a hold or an export of any snapshot in it refuses it.",
     .examples = "snapshot delete tank/db@monday --yes\nsnapshot delete tank/db@monday --through tank/db@friday --dry-run",
     TO(DELETE, SNAPSHOT), .print = print_deletion, .run = run_deletion,
     OPTIONS(YES("what only the snapshot holds is lost for good"),
             VALUE("through", "POOL/VOL@SNAP", SNAPSHOT, "through", "also this one, and all between them"),
             FLAG("dry-run", "dry_run", "list them and what that would free, and change nothing"), SPACE)},
    {"snapshot rename", "POOL/VOL@SNAP NAME", "Rename a snapshot; snapshot-keep then leaves it alone",
     .examples = "snapshot rename tank/db@monday before-upgrade", TO(POST, SNAPSHOT "/rename"), .fields = {NULL, "name"},
     .print = print_volume_line},
    {"snapshot rollback", "POOL/VOL@SNAP", "Return a volume to a snapshot",
     .details = "Newer snapshots stay, and the present state is saved as a snapshot first.",
     .examples = "snapshot rollback tank/db@monday --yes", TO(POST, SNAPSHOT "/rollback"), .print = print_rollback,
     OPTIONS(YES("the volume's content is replaced"))},
    {"snapshot clone", "POOL/VOL@SNAP POOL/NEW", "Make a writable volume from a snapshot, without copying",
     .examples = "snapshot clone tank/db@monday tank/db-test", TO(POST, SNAPSHOT "/clone"), .fields = {NULL, "name"},
     .print = print_volume_line, OPTIONS(IF_ABSENT)},
    {"snapshot hold", "POOL/VOL@SNAP TAG", "Keep a snapshot from being deleted, by hand or by any policy",
     .examples = "snapshot hold tank/db@monday audit", TO(PUT, SNAPSHOT "/holds/{}"), .done = "{}/{} has the hold {}."},
    {"snapshot release", "POOL/VOL@SNAP TAG", "Take a hold off a snapshot", .examples = "snapshot release tank/db@monday audit",
     TO(DELETE, SNAPSHOT "/holds/{}"), .done = "{}/{} no longer has the hold {}."},
    {"snapshot diff", "POOL/VOL@A POOL/VOL@B", "List the byte ranges that changed between two snapshots",
     .examples = "--json snapshot diff tank/db@monday tank/db@tuesday", .fields = {NULL, "to"},
     LIST_OF(SNAPSHOT "/diff", print_diff), OPTIONS(PAGES)},
    {"snapshot send", "POOL/VOL@SNAP", "Write a snapshot as a stream, for snapshot receive",
     .details = "The stream does not depend on the pool's code or format, and every later release can read it.",
     .examples = "snapshot send tank/db@monday --output /backup/db-monday.reo\n"
                 "snapshot send tank/db@tuesday --from tank/db@monday --output /backup/db-tuesday.reo",
     TO(GET, SNAPSHOT "/stream"), .run = run_send, .print = print_sent,
     OPTIONS(VALUE("from", "POOL/VOL@BASE", TEXT, NULL, "only the changes since this snapshot, which the receiver must have"),
             VALUE("output", "FILE", TEXT, NULL, "write it here (default: standard output)"))},
    {"snapshot receive", "POOL/VOL", "Read a stream into a replica, which gets its snapshot and its content",
     .details = "A whole stream makes a new volume. A writable volume becomes a replica, and what it held is kept as a snapshot.\n"
                "A stream that is cut short or damaged changes nothing. If reod stops in mid-stream, run it again: it goes on.",
     .examples = "snapshot receive vault/db --input /backup/db-monday.reo",
     TO(POST, POOL "/receive/{}"), .run = run_receive, .print = print_received,
     OPTIONS(VALUE("input", "FILE", TEXT, NULL, "read it from here (default: standard input)"))},
    {"snapshot space", "POOL/VOL@A POOL/VOL@B", "Show what deleting two snapshots and all between them would free",
     .examples = "snapshot space tank/db@monday tank/db@friday", TO(GET, SNAPSHOT "/space"), .fields = {NULL, "to"},
     .print = print_freeing, OPTIONS(SPACE)},

    {"receipt list", "POOL", "List the streams that have arrived in part", .examples = "receipt list vault",
     TO(GET, POOL "/receipts"), .print = print_receipt_list},
    {"receipt drop", "POOL RECEIPT", "Give such a stream up now, and not after a day, and free its room",
     .examples = "receipt drop vault 17", TO(DELETE, POOL "/receipts/{}"), .done = "{} has dropped the receipt {}."},

    {"remote add", "NAME", "Name another site's reod, to replicate to",
     .details = "Make the token there, with reoctl token create NAME --role receive. Off loopback the URL must be https.",
     .examples = "remote add paris --url https://paris.example.org:7360 --remote-token-file secret.txt",
     TO(POST, "/v1/remotes"), .fields = {"name"}, .done = "The remote {} is added.",
     OPTIONS(NEEDS("url", "URL", LIST, "urls", "its API; repeat it for each gateway of a cluster"),
             NEEDS("remote-token-file", "FILE", FILE, "token", "holds one of its tokens"),
             VALUE("remote-ca-file", "FILE", FILE, "ca", "the authority that signed its certificate (default: the system's)"),
             FLAG("force", "force", "replace a remote of that name, and do not check that it answers"))},
    {"remote list", "", "List the remotes", .examples = "remote list", TO(GET, "/v1/remotes"), .print = print_remote_list},
    {"remote remove", "NAME", "Forget a remote that no replication uses", .examples = "remote remove paris",
     TO(DELETE, "/v1/remotes/{}"), .done = "The remote {} is removed."},
    {"replication create", "POOL/VOL...", "Keep copies of volumes at a remote, all of the same instant",
     .details = "It starts at once, from the newest snapshot that both sides have if there is one.\n"
                "A volume that exists there must accept it first: see reoctl replication accept.",
     .examples = "replication create tank/db tank/db-log --to paris:vault --every 5m --keep 1h:24,1d:30",
     TO(POST, POOL "/replications"), .fields = {"volumes"}, .print = print_replication_list,
     OPTIONS(NEEDS("to", "REMOTE:POOL", TEXT, "to", "where the replicas go"),
             NEEDS("every", "DURATION", TEXT, "every", "the time between snapshots, such as 5m"), KEEP, BANDWIDTH,
             VALUE("as", "NEW", TEXT, "as", "for one volume: its replica's name (default: its own)"), IF_ABSENT)},
    {"replication list", "[POOL]", "List the replicated volumes, and how far behind their copies are",
     .examples = "replication list", TO(GET, "/v1/replications"), .fields = {"pool"}, .print = print_replication_list},
    {"replication run", "POOL/VOL", "Send a new snapshot of a volume and its group now",
     .examples = "replication run tank/db --wait", TO(POST, VOLUME "/replication/run"), .run = run_replication,
     .print = print_replication_run, OPTIONS(FLAG("wait", NULL, "show progress until it has arrived, and fail if it does not"))},
    {"replication set", "POOL/VOL", "Change the replication of a volume and its group",
     .examples = "replication set tank/db --bandwidth 20M", TO(PATCH, VOLUME "/replication"),
     .done = "The replication of {}/{} is changed.",
     OPTIONS(VALUE("every", "DURATION", TEXT, "every", "the time between snapshots"), KEEP, BANDWIDTH)},
    {"replication delete", "POOL/VOL", "Stop replicating a volume; the rest of its group goes on",
     .details = "The replica stays, and so do the last snapshots here, so that a new replication needs no whole copy.",
     .examples = "replication delete tank/db", TO(DELETE, VOLUME "/replication"), .done = "{}/{} is no longer replicated."},
    {"replication accept", "POOL/VOL...", "Let another site replicate into volumes here, as after a disaster",
     .details = "A writable volume stops replicating now. It becomes a replica when the first stream has arrived, and what it\n"
                "held is kept as a snapshot. reoctl volume promote takes the consent back.",
     .examples = "replication accept tank/db tank/db-log --token paris", TO(POST, POOL "/replicas/accept"),
     .fields = {"volumes"}, .print = print_acceptance,
     OPTIONS(NEEDS("token", "TOKEN", TEXT, "token", "the name of the token that the other site uses here"))},

    {"job list", "[POOL]", "List unfinished and recent jobs", .examples = "job list", .fields = {"pool"},
     LIST_OF("/v1/jobs", print_job_list)},
    {"job pause", "ID", "Pause a job", .examples = "job pause 4711", TO(POST, "/v1/jobs/{}/pause"), .print = print_job},
    {"job resume", "ID", "Resume a paused job", .examples = "job resume 4711", TO(POST, "/v1/jobs/{}/resume"),
     .print = print_job},
    {"job cancel", "ID", "Cancel a scrub, a migration or a trim; the pool stays sound", .examples = "job cancel 4711",
     TO(POST, "/v1/jobs/{}/cancel"), .print = print_job},

    {"token create", "NAME", "Make a token for a person, a monitor or another site, and print it once",
     .details = "admin may do everything, and read-only may look. receive may only make replicas, and add to those that it made.",
     .examples = "token create alice --role admin\ntoken create london --role receive", TO(POST, "/v1/tokens"),
     .fields = {"name"}, .print = print_new_token,
     OPTIONS(NEEDS("role", "admin|read-only|receive", TEXT, "role", "what it may do"))},
    {"token list", "", "List the named tokens", .examples = "token list", TO(GET, "/v1/tokens"), .print = print_token_list},
    {"token revoke", "NAME", "End a token at once, on every gateway", .examples = "token revoke alice",
     TO(DELETE, "/v1/tokens/{}"), .done = "The token {} is revoked."},

    {"cluster status", "", "Show the gateways, and which owns each pool", .examples = "cluster status",
     TO(GET, "/v1/cluster"), .print = print_cluster},
    {"gateway drain", "NAME", "Move a gateway's pools to the others, for maintenance", .examples = "gateway drain gw1",
     TO(POST, "/v1/gateways/{}/drain"), .print = print_cluster},
    {"gateway resume", "NAME", "Let a drained gateway own pools again", .examples = "gateway resume gw1",
     TO(POST, "/v1/gateways/{}/resume"), .print = print_cluster},

    {"code list", "", "List the built-in codes", .examples = "code list", TO(GET, "/v1/codes"), .print = print_code_list,
     .run = run_code_list},
    {"code show", "CODE", "Draw a code's layout and equations",
     .examples = "code show rdp --width 6\ncode show @my-code.json", TO(POST, "/v1/codes/show"), .fields = {"code"},
     .print = print_drawing, OPTIONS(CODE_SHAPE)},
    {"code plan", "CODE", "Show the plan and cost of a read or a write of one stripe",
     .details = "PAGES are names from reoctl code show, with commas between.",
     .examples = "code plan rdp --width 6 --write D1\ncode plan rdp --width 6 --read D1,D2 --lost 1,2",
     TO(POST, "/v1/codes/plan"), .fields = {"code"}, .print = print_drawing,
     OPTIONS(CODE_SHAPE, VALUE("read", "PAGES", TEXT, "read", "pages to read"),
             VALUE("write", "PAGES", TEXT, "write", "pages to write"),
             VALUE("cached", "PAGES", TEXT, "cached", "clean pages in the cache"),
             VALUE("blank", "PAGES", TEXT, "blank", "pages that were never written"),
             VALUE("faulty", "PAGES", TEXT, "faulty", "pages that cannot be read"),
             VALUE("lost", "COLUMNS", TEXT, "lost", "lost members, numbered from 1"),
             VALUE("compute", "PAGES", TEXT, "compute", "compute these parity pages and increment the rest"),
             VALUE("optimizer", "auto|gradient|baseline|exhaustive", TEXT, "optimizer", "how to search"),
             VALUE("objective", "io|xor", TEXT, "objective", "what to save first"))},

    {"help", "[COMMAND]", "Show a command's options and examples", .examples = "help pool create", .run = run_help},
    {"manual", "", "Print the man page", .examples = "manual | man -l -", .run = run_manual},
    {"completion", "", "Print the script for bash completion",
     .examples = "completion >/etc/bash_completion.d/reoctl", .run = run_completion},
    {"complete", "", .run = run_complete},
    {0},
};
// clang-format on
