/* The shape of every reply, for the OpenAPI document. A test holds the real replies to it. */
#include "mgmt/call.h"

// clang-format off
#define FIELDS(...) .fields = (const struct field[]){__VA_ARGS__, {0}}
#define HAS(name, type, about) {name, type, about, FIELD_USUAL}
#define OR_NULL(name, type, about) {name, type, about, FIELD_NULLABLE}
#define SOMETIMES(name, type, about) {name, type, about, FIELD_OPTIONAL}
#define TEXT(name) HAS(name, "string", NULL)
#define NUMBER(name) HAS(name, "integer", NULL)
#define FLAG(name) HAS(name, "boolean", NULL)

#define CREATED SOMETIMES("created", "boolean", "In the reply to a create: false if it was there already.")
#define NOTICES SOMETIMES("notices", "string[]", "What else the caller should know about this change.")
#define VERDICT HAS("verdict", "string", "`ok`, `warning` or `critical`.")
#define SERVING SOMETIMES("serving", "string", "What is still served: `all`, `partly`, `reads` or `nothing`.")
#define LAYOUT TEXT("code"), HAS("layout", "string", "Such as `rdp 4+2`."), NUMBER("width"), NUMBER("strip_bytes")
#define SURVIVES \
    HAS("survives", "integer", "How many more members may fail; -1 while unavailable."), \
    HAS("survives_domains", "integer", "Likewise for failure domains.")
#define TRAFFIC NUMBER("reads"), NUMBER("writes"), NUMBER("read_bytes"), NUMBER("written_bytes")
#define RANGE NUMBER("offset"), NUMBER("length")
#define JOB OR_NULL("job", "Job", "Null if there is nothing to do.")
#define UNUSED OR_NULL("unused", "UnusedRoom", "Null if there is too little to mention.")
#define ONE_PAGE OR_NULL("next", "string", "Always null.")

const struct schema schemas[] = {
    {"Empty", .fields = (const struct field[]){{0}}},
    {"Server", FIELDS(TEXT("name"), TEXT("version"), HAS("role", "string", "`admin` or `read-only`."),
        HAS("portals", "string[]", NULL), FLAG("tgtd_running"), NUMBER("tgtd_pid"),
        NUMBER("tgtd_restarts"), NUMBER("commands_active"))},
    {"Status", FIELDS(VERDICT, HAS("pools", "Pool[]", NULL), HAS("problems", "Problem[]", "Of no one pool."),
        HAS("server", "Server", "The gateway that answers."))},
    {"Problem", FIELDS(HAS("severity", "string", "`warning` or `critical`."), TEXT("text"), TEXT("next"),
        SOMETIMES("kind", "string", "As in docs/monitoring.md. A gateway of an earlier release gives none."),
        SOMETIMES("subject", "string", "The member, target, portal, pool or gateway, or empty."), SERVING)},
    {"Note", FIELDS(TEXT("text"), TEXT("next"))},
    {"Pool", FIELDS(TEXT("name"), TEXT("id"), HAS("state", "string", "`healthy`, `degraded` or `unavailable`."),
        VERDICT, SERVING, SURVIVES, LAYOUT, HAS("capacity_bytes", "integer", "After parity."),
        HAS("used_bytes", "integer", "After parity, snapshots included."), NUMBER("lost_bytes"),
        SOMETIMES("gap_bytes", "integer", "Free room that lies among data, which large writes cannot use until it is cleaned."),
        SOMETIMES("cleaned_bytes", "integer", "Moved by cleaning since the pool opened."),
        SOMETIMES("folded_bytes", "integer", "Moved by folding since the pool opened."),
        NUMBER("cache_bytes"), NUMBER("dirty_bytes"), NUMBER("healed_pages"), NUMBER("repaired_checksums"),
        FLAG("read_only"), HAS("owner", "string", "A gateway's name."), NUMBER("volumes"), NUMBER("initiators"),
        HAS("features", "string[]", "The format features that are on, from the moment that an upgrade begins."),
        HAS("upgradable", "boolean", "This release has features that are off."),
        HAS("upgrading", "boolean", "An upgrade has begun, and has not converted everything yet."),
        SOMETIMES("last_scrub", "integer", "When a scrub last ran to its end, in Unix seconds; 0 if none has."),
        SOMETIMES("scrub_age_seconds", "integer", "Since then, or since the pool was made."),
        UNUSED,
        HAS("notes", "Note[]", "Advice that does not count towards the verdict."),
        HAS("io", "Io", NULL), HAS("layouts", "Layout[]", "More than one during a migration."),
        HAS("members", "Member[]", NULL), HAS("jobs", "Job[]", "Unfinished and recent ones."),
        HAS("problems", "Problem[]", "Worst first."), HAS("settings", "settings", NULL), CREATED, NOTICES)},
    {"Io", FIELDS(TRAFFIC, HAS("read_ns", "integer", "Summed over the reads."),
        HAS("write_ns", "integer", "Summed over the writes."))},
    {"Layout", FIELDS(LAYOUT, NUMBER("used_bytes"))},
    {"Member", FIELDS(HAS("id", "string", "Empty while the pool is not open."), TEXT("location"),
        HAS("state", "string", "`ok`, `slow`, `rebuilding`, `leaving`, `spare`, `absent`, `pulled` or `failed`; "
                               "`present` or `absent` while the pool is not open."),
        NUMBER("state_seconds"), FLAG("spare"), HAS("domain", "string", "Empty if it is its own."),
        SOMETIMES("set_aside", "boolean", "It is `slow`, and writes go around it too."),
        SOMETIMES("no_room", "boolean", "Its file system or thin device is full."),
        TEXT("serial"), OR_NULL("replaces", "string", "A location."), HAS("faults", "string", "Injected ones."),
        HAS("hazard", "string", "Why its disk is less safe than the pool assumes, or empty."), TEXT("hazard_remedy"),
        NUMBER("size_bytes"), NUMBER("allocated_bytes"), TRAFFIC, NUMBER("p99_ns"),
        HAS("errors", "MemberErrors", NULL))},
    {"MemberErrors", FIELDS(NUMBER("read"), NUMBER("write"), NUMBER("checksum"))},
    {"Job", FIELDS(NUMBER("id"), TEXT("pool"),
        HAS("kind", "string", "`rebuild`, `migrate`, `purge`, `scrub`, `partial-parity`, `upgrade`, `clean` or `fold`."),
        HAS("state", "string", "`running`, `waiting`, `paused`, `done`, `failed` or `cancelled`."),
        NUMBER("done_bytes"), NUMBER("total_bytes"), NUMBER("bytes_per_second"), NUMBER("seconds_left"),
        NUMBER("repaired_bytes"), NUMBER("lost_bytes"), NUMBER("started"), NUMBER("ended"),
        HAS("message", "string", "Why it waits or failed."))},
    {"JobStart", FIELDS(JOB, NOTICES)},
    {"Upgrade", FIELDS(HAS("features", "string[]", "Those that are on now."), JOB)},
    {"Settling", FIELDS(FLAG("settled"), NUMBER("dirty_bytes"), HAS("jobs", "Job[]", NULL))},
    {"Preview", FIELDS(LAYOUT, SURVIVES, NUMBER("capacity_bytes"),
        SOMETIMES("method", "string", "Of a migration: `copy`, `add-diagonal`, `drop-diagonal` or `add-column`."),
        SOMETIMES("move_bytes", "integer", NULL), SOMETIMES("seconds", "integer", "An estimate."),
        UNUSED)},
    {"UnusedRoom", FIELDS(HAS("bytes", "integer", "Of the members; they add nothing to the capacity."),
        HAS("width", "integer", "At which a migration would give the most capacity; 0 if none gives more."),
        HAS("capacity_bytes", "integer", "What that would give."), TEXT("message"))},
    {"PoolCreation", FIELDS(HAS("preview", "Preview", NULL), OR_NULL("pool", "Pool", "Null in a dry run."),
        CREATED, NOTICES)},
    {"PoolRemoval", FIELDS(HAS("was_open", "boolean", "If not, it was only forgotten and its labels remain."))},
    {"Migration", FIELDS(HAS("preview", "Preview", NULL), JOB, NOTICES)},
    {"Scan", FIELDS(HAS("items", "FoundPool[]", NULL), ONE_PAGE)},
    {"FoundPool", FIELDS(TEXT("name"), TEXT("id"),
        HAS("state", "string", "`imported` (here), `released`, or `unreleased`."),
        HAS("member_count", "integer", "How many it should have."), HAS("members", "string[]", "Those found."))},
    {"LostRange", FIELDS(HAS("volume", "string", "VOL or VOL@SNAP."), RANGE)},
    {"ChangedRange", FIELDS(RANGE, HAS("unmapped", "boolean", "It reads as zero in `to`."))},
    {"Volume", FIELDS(TEXT("pool"), HAS("name", "string", "VOL or VOL@SNAP."), NUMBER("id"), TEXT("uuid"),
        FLAG("snapshot"), HAS("periodic", "boolean", "Made by snapshot-keep."),
        OR_NULL("origin", "string", "What it was cloned from."), NUMBER("created_at"), NUMBER("size_bytes"),
        HAS("used_bytes", "integer", "All that it maps, shared or not."),
        SOMETIMES("unique_bytes", "integer", "What deleting it alone would free."),
        SOMETIMES("snapshots_bytes", "integer", "What deleting all its snapshots would free."), NUMBER("block_bytes"),
        NUMBER("snapshots"), HAS("settings", "settings", NULL),
        OR_NULL("url", "string", "iscsi://ADDR:PORT/IQN/LUN"), OR_NULL("export", "Export", NULL), CREATED, NOTICES)},
    {"Export", FIELDS(TEXT("volume"), TEXT("target"), TEXT("iqn"), NUMBER("lun"), FLAG("read_only"), TEXT("url"),
        HAS("io", "Io", NULL), HAS("errors", "integer", "Commands that the engine failed."))},
    {"Freeing", FIELDS(NUMBER("freed_bytes"))},
    {"SnapshotCreation", FIELDS(HAS("snapshots", "Volume[]", NULL), CREATED)},
    {"Rollback", FIELDS(HAS("saved", "string", "The snapshot of the state before."), HAS("volume", "Volume", NULL))},
    {"Target", FIELDS(TEXT("pool"), TEXT("name"), TEXT("iqn"), HAS("allow", "string[]", NULL),
        HAS("allow_initiators", "string[]", NULL), OR_NULL("chap_user", "string", NULL),
        HAS("secret_missing", "boolean", "It stays closed until it is given the secret."),
        HAS("luns", "Export[]", NULL), NOTICES)},
    {"Session", FIELDS(NUMBER("id"), TEXT("pool"), TEXT("target"), TEXT("iqn"), TEXT("initiator"),
        TEXT("address"))},
    {"Event", FIELDS(NUMBER("id"), TEXT("pool"), NUMBER("time"), TEXT("kind"), TEXT("text"))},
    {"Cluster", FIELDS(FLAG("clustered"), HAS("gateway", "string", "The one that answers."), FLAG("quorum"),
        SOMETIMES("trouble", "string", "Why it has no lease, if so."),
        HAS("failovers", "integer", "Pools that it took or passed on for a failure, since it started."),
        HAS("gateways", "Gateway[]", NULL), HAS("pools", "Ownership[]", NULL))},
    {"Gateway", FIELDS(TEXT("name"), TEXT("state"), TEXT("address"), HAS("pools", "string[]", NULL),
        HAS("features", "string[]", "The format features that it knows or, if it is down, knew."))},
    {"Ownership", FIELDS(TEXT("name"), SOMETIMES("id", "string", "In a cluster."), OR_NULL("owner", "string", NULL),
        HAS("epoch", "integer", "The term of its ownership; 0 without a cluster."))},
    {"CodeList", FIELDS(HAS("items", "CodeSummary[]", NULL), ONE_PAGE)},
    {"CodeSummary", FIELDS(TEXT("name"), TEXT("summary"), TEXT("widths"), TEXT("survives"))},
    {"Code", FIELDS(TEXT("name"), NUMBER("width"), NUMBER("height"), NUMBER("tolerance"),
        HAS("columns", "string[][]", "Each column's pages."), HAS("parity", "object", "The equations."),
        HAS("stripes", "integer[][]", "The column that each member holds."), HAS("drawing", "string[]", NULL)),
     .open = true},
    {"Plan", FIELDS(HAS("read", "string[]", NULL), HAS("write", "string[]", NULL), HAS("strategy", "object", NULL),
        NUMBER("io_cost"), NUMBER("xor_cost"), HAS("drawing", "string[]", NULL)),
     .open = true},
    {0},
};
// clang-format on
