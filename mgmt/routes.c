/* Every route. Dispatch, the check of arguments and the OpenAPI document all come from this table. */
#include "mgmt/handlers.h"

// clang-format off
#define ARGUMENTS(...) (const struct field[]){__VA_ARGS__, {0}}
#define MAY(name, type, about) {name, type, about, FIELD_USUAL}
#define MUST(name, type, about) {name, type, about, FIELD_REQUIRED}

#define POOL "/v1/pools/{pool}"
#define MEMBER POOL "/members/{member}"
#define VOLUME POOL "/volumes/{volume}"
#define SNAPSHOT POOL "/snapshots/{snapshot}"

#define LIST (ROUTE_READ | ROUTE_PAGED)
#define FROM MAY("from", "string", "For only the changes since this snapshot, as VOL@SNAP.")
#define OF_ONE_POOL ARGUMENTS(MAY("pool", "string", "Only this pool."))
#define LABELS MAY("label", "string[]", "Only those that have each of these labels, given as KEY or KEY=VALUE.")
#define DRY_RUN MAY("dry_run", "boolean", "Check and preview, and change nothing.")
#define OVERWRITE MAY("force", "boolean", "Overwrite a file system, a partition table or another pool.")
#define DISCONNECT MAY("force", "boolean", "Even while initiators are connected.")
#define SPACE ARGUMENTS( \
    MAY("space", "boolean", "Add `unique_bytes`, and for one volume `snapshots_bytes`. They take reading its maps."), \
    MAY("space_seconds", "integer", "Leave it out if that takes longer than this. The default is 3."))
#define KEYS MUST("settings", "settings", "The keys to change. All change, or none.")
#define NEW_DISK MUST("location", "string", "An absolute path or reo://HOST:PORT/DISK."), OVERWRITE
#define CODE MUST("code", "code", "A built-in code's name, or a code file as text or as an object.")
#define SHAPE \
    MAY("width", "integer", "Members to a stripe. For a pool the default is all of them, spares aside."), \
    MAY("rotation", "string", "`left`, `right` or `none`, for a built-in code.")
#define STRIP MAY("strip", "size", "What a stripe takes of each member.")
#define KEY(NEED, about) \
    NEED("encryption_key", "string", about " The bytes of a key file, in hexadecimal. Never appears in a reply."), \
    MAY("encryption_key_file", "string", "An absolute path. If reod finds the same key there, it reads it whenever it starts."), \
    MAY("forget_key_file", "boolean", "Remember no path, so that the pool is locked after a restart.")
#define GROUP MUST("volumes", "string[]", "Up to 64 of the pool.")
#define EVERY "The time between snapshots, such as `5m`."
#define KEEP MAY("keep", "string", "What the far side keeps besides the newest snapshot, as for `snapshot-keep`.")
#define BANDWIDTH MAY("bandwidth", "size", "The most to send in a second; 0 for no limit.")
#define ACCESS \
    MAY("allow", "string[]", "Addresses and CIDR ranges. An empty list drops this kind of rule."), \
    MAY("allow_initiators", "string[]", "iSCSI names, likewise."), \
    MAY("allow_hosts", "string[]", "Names of hosts, likewise. They take the place of `allow_initiators` and `chap_user`."), \
    MAY("chap_user", "string", "Empty turns CHAP off."), \
    MAY("chap_secret", "string", "Never appears in a reply.")

const struct api_route routes[] = {
    {"GET", "/metrics", "Prometheus metrics of this gateway", show_metrics, "string", ROUTE_READ, NULL},
    {"GET", "/v1/openapi.json", "This document", show_openapi, "object", ROUTE_READ, NULL},
    {"GET", "/v1/server", "This gateway, and what the token may do", show_server, "Server", ROUTE_READ, NULL},
    {"GET", "/v1/status", "The verdict, and every problem", show_status, "Status",
     ROUTE_READ | ROUTE_ANY_STATE, OF_ONE_POOL},

    {"GET", "/v1/pools", "List pools", list_pools, "Pool", LIST, NULL},
    {"POST", "/v1/pools", "Create a pool", create_pool, "PoolCreation", ROUTE_CREATES | ROUTE_REGISTRY,
     ARGUMENTS(MUST("name", "string", "The pool's name."),
               MAY("code", "code", "As for a class. A dry run may leave it out, to compare those that suit the members."), SHAPE, STRIP,
               MUST("members", "string[]", "Absolute paths and reo://HOST:PORT/DISK."),
               MAY("fast", "string[]", "Likewise: members for the log, the metadata and fast classes."),
               MAY("spares", "string[]", "Likewise."), KEY(MAY, "Encrypt it."), DRY_RUN,
               MAY("force", "boolean", "Overwrite used disks; accept not surviving one failure domain."))},
    {"POST", "/v1/scan", "Look for pools", scan_pools, "Scan", ROUTE_REGISTRY,
     ARGUMENTS(MAY("directory", "string", "The default is /dev and wherever members were seen before."))},
    {"GET", "/v1/disks", "List this gateway's disks, and which are free", list_disks, "DiskList", ROUTE_REGISTRY,
     ARGUMENTS(MAY("directory", "string", "The default is /dev."))},
    {"GET", POOL, "Show a pool", call_reply_pool, "Pool", ROUTE_READ | ROUTE_ANY_STATE, NULL},
    {"PATCH", POOL, "Change a pool's settings", set_pool, "Pool", 0,
     ARGUMENTS(KEYS, MAY("force", "boolean", "Accept a `hot-class` that is weaker than `default`."))},
    {"DELETE", POOL, "Destroy a pool", destroy_pool, "PoolRemoval", ROUTE_REGISTRY, NULL},
    {"GET", POOL "/layout", "Draw a pool's code", show_layout, "Code", ROUTE_READ, NULL},
    {"POST", POOL "/release", "Close a pool and forget it, for another machine to import", release_pool,
     "PoolRemoval", ROUTE_REGISTRY, ARGUMENTS(DISCONNECT)},
    {"POST", POOL "/import", "Open a pool, given by name or id, from its members", import_pool, "Pool",
     ROUTE_REGISTRY,
     ARGUMENTS(MAY("members", "string[]", "Locations or directories. The default is where a scan looks."),
               MAY("as", "string", "A new name for it, if its own is taken."),
               MAY("read_only", "boolean", "Write nothing to any member."),
               KEY(MAY, "Without it, an encrypted pool is imported locked."),
               MAY("force", "boolean", "Even if the newest writes may be on absent members."))},
    {"POST", POOL "/rename", "Give a pool another name; its exports keep their URLs", rename_pool, "Pool",
     ROUTE_REGISTRY, ARGUMENTS(MUST("name", "string", "The new name."))},
    {"POST", POOL "/unlock", "Give this gateway an encrypted pool's key, and open the pool", unlock_pool, "Pool",
     ROUTE_REGISTRY | ROUTE_UNLOCKS, ARGUMENTS(KEY(MUST, "Its key."))},
    {"POST", POOL "/rekey", "Change the key that opens an encrypted pool", rekey_pool, "Pool", 0,
     ARGUMENTS(KEY(MUST, "The new key."))},
    {"POST", POOL "/scrub", "Check and repair everything", scrub_pool, "JobStart", ROUTE_STARTS_JOB, NULL},
    {"POST", POOL "/trim", "Discard all free room on the members", trim_pool, "JobStart", ROUTE_STARTS_JOB, NULL},
    {"POST", POOL "/upgrade", "Turn on this release's format features; one way", upgrade_pool, "Upgrade",
     ROUTE_STARTS_JOB | ROUTE_CATALOGUE | ROUTE_UPGRADES, NULL},
    {"GET", POOL "/errors", "List lost ranges", list_lost_ranges, "LostRange", LIST, NULL},
    {"POST", POOL "/migrate", "Change a pool's layout or members", migrate_pool, "Migration", ROUTE_STARTS_JOB,
     ARGUMENTS(MAY("class", "string", "Whose layout changes, and whose tier new members join. The default is `default`."),
               MAY("code", "code", "The default is the class's own."), SHAPE, STRIP,
               MAY("add", "string[]", "New members."), MAY("remove", "string[]", "Members to empty and drop."),
               DRY_RUN,
               MAY("force", "boolean", "Overwrite used disks; accept a lower `survives`; call off a removal."))},
    {"POST", POOL "/settle", "Start cleaning the cache, and tell whether all work is done", settle_pool,
     "Settling", 0, ARGUMENTS(MAY("jobs", "boolean", "Leave the cache alone, and count only jobs that are not routine."))},

    {"POST", POOL "/members", "Add a member", add_member, "Pool", ROUTE_CREATES,
     ARGUMENTS(NEW_DISK, MAY("fast", "boolean", "For the log, the metadata and fast classes."),
               MAY("widen", "boolean", "Also make every stripe one member wider, in place."))},
    {"PATCH", MEMBER, "Set a member's failure domain", set_member, "Pool", 0,
     ARGUMENTS(MUST("domain", "string", "Members that fail together share a name."))},
    {"POST", MEMBER "/replace", "Replace a member", replace_member, "JobStart", ROUTE_STARTS_JOB,
     ARGUMENTS(MUST("with", "string", "A new disk's location, or one of the pool's spares."),
               MAY("force", "boolean", "Overwrite a used disk; accept a smaller one that lowers the capacity."))},
    {"POST", MEMBER "/grow", "Use a member that was enlarged in place", grow_member, "Pool", 0, NULL},
    {"POST", MEMBER "/pull", "Take a member out, as if unplugged", pull_member, "Pool", 0,
     ARGUMENTS(MAY("force", "boolean", "Even if data becomes unavailable."))},
    {"POST", MEMBER "/insert", "Put a member back", insert_member, "Pool", 0, ARGUMENTS(OVERWRITE)},
    {"POST", MEMBER "/clear", "Reset a member's error counts", clear_member, "Pool", 0, NULL},
    {"POST", MEMBER "/fault", "Make a member misbehave; needs drills=on", fault_member, "Pool", 0,
     ARGUMENTS(MUST("fault", "string", "delay, bad-sectors, corruption or lost-writes, with =VALUE; or none."))},
    {"POST", POOL "/spares", "Add a spare", add_spare, "Pool", ROUTE_CREATES,
     ARGUMENTS(NEW_DISK, MAY("fast", "boolean", "It stands in for fast members, and not for bulk ones."))},
    {"DELETE", POOL "/spares/{member}", "Remove a spare", remove_spare, "Pool", 0, NULL},

    {"GET", POOL "/classes", "List a pool's classes", list_classes, "ClassList", ROUTE_READ, NULL},
    {"POST", POOL "/classes", "Create a class", create_class, "ClassCreation", ROUTE_CREATES | ROUTE_CATALOGUE,
     ARGUMENTS(MUST("name", "string", "The class's name."), CODE, SHAPE, STRIP,
               MAY("tier", "string", "`bulk` (the default) or `fast`."), DRY_RUN,
               MAY("force", "boolean", "Accept not surviving one failure domain."))},
    {"DELETE", POOL "/classes/{class}", "Delete a class that holds nothing", delete_class, "Empty", ROUTE_CATALOGUE, NULL},

    {"GET", "/v1/volumes", "List volumes", list_volumes, "Volume", LIST,
     ARGUMENTS(MAY("pool", "string", "Only this pool."), LABELS)},
    {"GET", POOL "/volumes", "List a pool's volumes", list_volumes, "Volume", LIST, ARGUMENTS(LABELS)},
    {"POST", POOL "/volumes", "Create a thin volume", create_volume, "Volume", ROUTE_CREATES | ROUTE_CATALOGUE,
     ARGUMENTS(MUST("name", "string", "The volume's name."), MUST("size", "size", "May exceed the pool's."),
               MAY("block_size", "size", "512 (the default) or 4096."),
               MAY("class", "string", "A class, or `auto`. The default is `default`."),
               MAY("reserve", "boolean", "Keep the room to write all of it, whatever the others do."))},
    {"GET", VOLUME, "Show a volume or, as VOL@SNAP, a snapshot", show_volume, "Volume", ROUTE_READ, SPACE},
    {"PATCH", VOLUME, "Change a volume's settings", set_volume, "Volume", ROUTE_CATALOGUE, ARGUMENTS(KEYS)},
    {"DELETE", VOLUME, "Delete a volume, and its export", delete_volume, "Empty", ROUTE_CATALOGUE,
     ARGUMENTS(MAY("recursive", "boolean", "Its snapshots too."))},
    {"POST", VOLUME "/rename", "Rename a volume", rename_volume, "Volume", ROUTE_CATALOGUE,
     ARGUMENTS(MUST("name", "string", "The new name."))},
    {"POST", VOLUME "/resize", "Resize a volume", resize_volume, "Volume", ROUTE_CATALOGUE,
     ARGUMENTS(MUST("size", "size", "The new size or, after a `+`, what to add."),
               MAY("allow_shrink", "boolean", "Let it cut off the volume's end."))},
    {"POST", VOLUME "/promote", "Make a replica writable", promote_volume, "Volume", ROUTE_CATALOGUE, NULL},
    {"PUT", VOLUME "/export", "Export a volume or a snapshot", export_volume, "Volume", ROUTE_CATALOGUE,
     ARGUMENTS(MAY("target", "string", "The default is a new target named after the volume."),
               MAY("lun", "integer", "From 1. The default is the volume's last one, or else the lowest that no other volume has had."),
               MAY("force", "boolean", "Give it `lun` although an initiator may still take that number for another volume."),
               MAY("read_only", "boolean", "A snapshot always is."),
               MAY("nbd", "boolean", "Over NBD, beside any iSCSI export. It takes only `allow` and `read_only`. Exporting again replaces `allow`."), ACCESS)},
    {"DELETE", VOLUME "/export", "End an export", unexport_volume, "Volume", ROUTE_CATALOGUE,
     ARGUMENTS(MAY("nbd", "boolean", "The NBD export, and not the iSCSI one."), DISCONNECT)},

    {"GET", VOLUME "/snapshots", "List a volume's snapshots, oldest first", list_snapshots, "Volume", LIST, SPACE},
    {"POST", POOL "/snapshots", "Take snapshots of one instant", create_snapshots, "SnapshotCreation",
     ROUTE_CREATES | ROUTE_CATALOGUE, ARGUMENTS(MUST("snapshots", "string[]", "Each is VOL@SNAP."))},
    {"GET", SNAPSHOT, "Show a snapshot", show_volume, "Volume", ROUTE_READ, SPACE},
    {"DELETE", SNAPSHOT, "Delete a snapshot, and its export", delete_volume, "Empty", ROUTE_CATALOGUE, NULL},
    {"DELETE", SNAPSHOT "/range", "Delete a range of snapshots, unless any is held or exported", delete_snapshots, "Deletion", ROUTE_CATALOGUE,
     ARGUMENTS(MAY("through", "string", "The other end, as VOL@SNAP. The default is the snapshot itself."),
               DRY_RUN, MAY("space_seconds", "integer", "A dry run fails if it takes longer than this. The default is 3."))},
    {"POST", SNAPSHOT "/rename", "Rename a snapshot", rename_volume, "Volume", ROUTE_CATALOGUE,
     ARGUMENTS(MUST("name", "string", "The new name, without VOL@."))},
    {"POST", SNAPSHOT "/rollback", "Save a volume's state, and return it to a snapshot", roll_back, "Rollback",
     ROUTE_CATALOGUE, NULL},
    {"POST", SNAPSHOT "/clone", "Make a writable volume from a snapshot", clone_snapshot, "Volume",
     ROUTE_CREATES | ROUTE_CATALOGUE, ARGUMENTS(MUST("name", "string", "The new volume's name."))},
    {"PUT", SNAPSHOT "/holds/{tag}", "Keep a snapshot from being deleted", hold_snapshot, "Volume", ROUTE_CATALOGUE, NULL},
    {"DELETE", SNAPSHOT "/holds/{tag}", "Take that hold off", release_snapshot, "Volume", ROUTE_CATALOGUE, NULL},
    {"GET", SNAPSHOT "/diff", "List the ranges that changed", diff_snapshots, "ChangedRange", LIST,
     ARGUMENTS(MUST("to", "string", "The other snapshot, as VOL@SNAP."))},
    {"GET", SNAPSHOT "/stream", "List the next pieces of a snapshot's stream", plan_stream, "StreamPlan", 0,
     ARGUMENTS(FROM, MAY("offset", "size", "Where the first begins: 0, or the last end of the previous reply."))},
    {"GET", SNAPSHOT "/stream/piece", "Get one piece of it", give_piece, "piece", 0,
     ARGUMENTS(FROM, MUST("stream", "string", "As the list gave it."), MAY("offset", "size", "Where the piece begins."),
               MAY("end", "size", "Where it ends at the latest. Without this, it is the start piece."))},
    {"POST", POOL "/receive/{name}", "Begin to receive a stream into that volume, with its start piece", begin_receipt,
     "Receipt", ROUTE_RECEIVES | ROUTE_TAKES_PIECE | ROUTE_CATALOGUE, NULL},
    {"GET", POOL "/receipts", "List the streams that are unfinished", list_receipts, "ReceiptList", ROUTE_READ, NULL},
    {"POST", POOL "/receipts/{receipt}/pieces", "Add the next piece", take_piece, "Receipt",
     ROUTE_RECEIVES | ROUTE_TAKES_PIECE, NULL},
    {"POST", POOL "/receipts/{receipt}/finish", "Show the snapshot, which is whole now", finish_receipt, "Receipt",
     ROUTE_RECEIVES | ROUTE_CATALOGUE, NULL},
    {"DELETE", POOL "/receipts/{receipt}", "Give a stream up", drop_receipt, "Empty", ROUTE_RECEIVES | ROUTE_CATALOGUE, NULL},
    {"GET", SNAPSHOT "/space", "Show what deleting a range of snapshots would free", measure_snapshots, "Freeing", ROUTE_READ,
     ARGUMENTS(MUST("to", "string", "The other end of the range, as VOL@SNAP. Both ends belong to it."),
               MAY("space_seconds", "integer", "Fail if it takes longer than this. The default is 3."))},

    {"GET", "/v1/remotes", "List the sites to replicate to", list_remotes, "RemoteList", ROUTE_READ, NULL},
    {"POST", "/v1/remotes", "Add one", add_remote, "Remote", ROUTE_CREATES,
     ARGUMENTS(MUST("name", "string", "The remote's name."), MUST("urls", "string[]", "Of its gateways' APIs, tried in turn."),
               MUST("token", "string", "One of its tokens. Never appears in a reply."),
               MAY("ca", "string", "The authority of its certificates, in PEM form. The default is the system's."),
               MAY("force", "boolean", "Replace a remote of that name, and do not check that it answers."))},
    {"DELETE", "/v1/remotes/{remote}", "Remove one that no replication uses", remove_remote, "Empty", 0, NULL},
    {"GET", "/v1/replications", "List the replicated volumes", list_replications, "ReplicationList", ROUTE_READ, OF_ONE_POOL},
    {"POST", POOL "/replications", "Replicate volumes, all as of one instant", create_replication, "ReplicationList",
     ROUTE_CREATES | ROUTE_CATALOGUE,
     ARGUMENTS(GROUP, MUST("to", "string", "REMOTE:POOL."), MUST("every", "string", EVERY), KEEP, BANDWIDTH,
               MAY("as", "string", "For one volume: its replica's name. The default is its own."))},
    {"GET", VOLUME "/replication", "Show a volume's replication", show_replication, "Replication", ROUTE_READ, NULL},
    {"PATCH", VOLUME "/replication", "Change it, for all of its volumes", set_replication, "Replication", ROUTE_CATALOGUE,
     ARGUMENTS(MAY("every", "string", EVERY), KEEP, BANDWIDTH)},
    {"POST", VOLUME "/replication/run", "Send a new snapshot now; it has arrived once `delivered` reaches `wanted`",
     run_replication, "Replication", ROUTE_CATALOGUE, NULL},
    {"DELETE", VOLUME "/replication", "Stop replicating this volume", delete_replication, "Empty", ROUTE_CATALOGUE, NULL},
    {"POST", POOL "/replicas/accept", "Let a token replicate into volumes that exist", accept_sender, "Empty", ROUTE_CATALOGUE,
     ARGUMENTS(GROUP, MUST("token", "string", "The token's name."))},
    {"GET", "/v1/receiver", "For a sender: check its token, and find a pool", greet_sender, "Receiver", ROUTE_RECEIVES,
     ARGUMENTS(MAY("id", "string", "The pool's id."), MAY("name", "string", "Its name, if no pool has that id."))},
    {"POST", POOL "/replicas/{name}/base", "For a sender: find a replica, and a snapshot that both have", choose_base,
     "Base", ROUTE_RECEIVES,
     ARGUMENTS(MUST("identities", "string[]", "Of the sender's snapshots, oldest first."),
               MAY("uuid", "string", "The replica's, which finds it under a new name."))},
    {"POST", POOL "/replicas/finish", "For a sender: show the snapshots of several receipts, all or none", finish_receipts,
     "ReceiptList", ROUTE_RECEIVES | ROUTE_CATALOGUE, ARGUMENTS(MUST("receipts", "string[]", "Up to 64 ids."))},
    {"POST", POOL "/replicas/prune", "For a sender: delete the older snapshots that it has brought", prune_replicas, "Pruning",
     ROUTE_RECEIVES | ROUTE_CATALOGUE, ARGUMENTS(GROUP, KEEP)},

    {"GET", "/v1/targets", "List targets", list_targets, "Target", LIST, OF_ONE_POOL},
    {"GET", POOL "/targets", "List a pool's targets", list_targets, "Target", LIST, NULL},
    {"GET", POOL "/targets/{target}", "Show a target", show_target, "Target", ROUTE_READ, NULL},
    {"PATCH", POOL "/targets/{target}", "Change a target's access rules", set_target, "Target", ROUTE_CATALOGUE,
     ARGUMENTS(ACCESS)},
    {"GET", "/v1/sessions", "List connected initiators", list_sessions, "Session", LIST, OF_ONE_POOL},
    {"GET", "/v1/events", "List events, newest first", list_events, "Event", LIST | ROUTE_ANY_STATE, OF_ONE_POOL},

    {"GET", "/v1/load", "List the last second's load of each pool, volume, initiator and member", list_load, "Load", LIST,
     ARGUMENTS(MAY("pool", "string", "Only this pool."), MAY("busy", "boolean", "Leave out what was idle."))},
    {"GET", POOL "/load", "Show the history of one of those", show_load_history, "LoadHistory", ROUTE_READ,
     ARGUMENTS(MAY("kind", "string", "`pool` (the default), `volume`, `initiator` or `member`."),
               MAY("name", "string", "As the list gives it."), MAY("span", "string", "`hour` (the default) or `day`."))},

    {"GET", "/v1/jobs", "List unfinished and recent jobs", list_jobs, "Job", LIST, OF_ONE_POOL},
    {"GET", "/v1/jobs/{job}", "Show a job", show_job, "Job", ROUTE_READ, NULL},
    {"POST", "/v1/jobs/{job}/pause", "Pause a job", pause_job, "Job", 0, NULL},
    {"POST", "/v1/jobs/{job}/resume", "Resume a job", resume_job, "Job", 0, NULL},
    {"POST", "/v1/jobs/{job}/cancel", "Cancel a scrub, a migration or a trim", cancel_job, "Job", 0, NULL},

    {"GET", "/v1/hosts", "List the hosts", list_hosts, "HostList", ROUTE_READ, NULL},
    {"POST", "/v1/hosts", "Create a host, for targets to allow", create_host, "Host", ROUTE_CREATES,
     ARGUMENTS(MUST("name", "string", "The host's name."), MUST("initiators", "string[]", "Its iSCSI names, up to 16."),
               MAY("chap_user", "string", "As whom it logs in."), MAY("chap_secret", "string", "Never appears in a reply."),
               MAY("mutual_user", "string", "As whom a target answers its challenge."),
               MAY("mutual_secret", "string", "Never appears in a reply."),
               MAY("force", "boolean", "Replace a host of that name. Sessions under another secret are closed."))},
    {"DELETE", "/v1/hosts/{host}", "Delete one that no target allows", delete_host, "Empty", 0,
     ARGUMENTS(MAY("force", "boolean", "Even if one does. Its sessions are closed."))},
    {"GET", "/v1/tokens", "List the named tokens", list_tokens, "TokenList", 0, NULL},
    {"POST", "/v1/tokens", "Create a token, which only this reply shows", create_token, "Token", ROUTE_CREATES,
     ARGUMENTS(MUST("name", "string", "What events call it."), MUST("role", "string", "`admin`, `read-only` or `receive`."))},
    {"DELETE", "/v1/tokens/{token}", "Revoke a token, given by its name", revoke_token, "Empty", 0, NULL},

    {"GET", "/v1/cluster", "Show the gateways and who owns each pool", show_cluster, "Cluster", ROUTE_READ, NULL},
    {"POST", "/v1/gateways/{gateway}/drain", "Move a gateway's pools away", drain_gateway, "Cluster", 0, NULL},
    {"POST", "/v1/gateways/{gateway}/resume", "Let a gateway own pools again", resume_gateway, "Cluster", 0, NULL},

    {"GET", "/v1/codes", "List the built-in codes", list_codes, "CodeList", ROUTE_READ, NULL},
    {"POST", "/v1/codes/show", "Draw a code", show_code, "Code", ROUTE_READ, ARGUMENTS(CODE, SHAPE)},
    {"POST", "/v1/codes/plan", "Plan a read or a write of one stripe", plan_code, "Plan", ROUTE_READ,
     ARGUMENTS(CODE, SHAPE, MAY("read", "pages", "Pages to read, such as D1."),
               MAY("write", "pages", "Pages to write."), MAY("cached", "pages", "Clean pages in the cache."),
               MAY("blank", "pages", "Pages that count as zero."), MAY("faulty", "pages", "Unreadable pages."),
               MAY("lost", "pages", "Lost columns, from 1."),
               MAY("compute", "pages", "Parity pages to compute; the others are incremented."),
               MAY("optimizer", "string", "`auto`, `gradient`, `baseline` or `exhaustive`."),
               MAY("objective", "string", "`io` or `xor`."))},
    {0},
};
// clang-format on
