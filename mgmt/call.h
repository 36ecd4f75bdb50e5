/* What the handlers of routes share. Private to mgmt/. */
#pragma once

#include "mgmt/api.h"
#include "mgmt/common/errors.h"
#include "mgmt/common/text.h"
#include "mgmt/problems.h"
#include "reo/classes.h"
#include "reo/jobs.h"

#define PAGE_ITEMS_DEFAULT 1000
#define PAGE_ITEMS_MAX 10000
/* Keeps the loop free while a handler goes through many things. */
#define ITEMS_PER_TURN 16

struct api {
    struct api_host host;
    struct turnstile registry;  /* see ROUTE_REGISTRY */
    struct turnstile computing; /* the API takes one more core at most */
};

/*
 * `type` is "string", "integer", "number", "boolean", "object", "size", "code", "settings", "pages" or the
 * name of a schema, with "[]" behind it for an array.
 */
struct field {
    const char *name, *type, *about;
    enum {
        FIELD_USUAL,    /* an argument may be left out; a reply always has it */
        FIELD_REQUIRED, /* arguments only */
        FIELD_NULLABLE, /* replies only */
        FIELD_OPTIONAL, /* replies only */
    } presence;
};

struct schema {
    const char *name;
    const struct field *fields; /* ends with an entry that has no name, as all these tables do */
    bool open;                  /* it has further fields, which docs/codes.md describes */
};

enum route_flag {
    ROUTE_READ = 1,          /* the read-only token will do */
    ROUTE_PAGED = 2,         /* a list of `reply`; takes `limit` and `cursor` */
    ROUTE_CREATES = 4,       /* answers 201, or 200 if it was there */
    ROUTE_STARTS_JOB = 8,    /* answers 202, or 200 if there is nothing to do */
    ROUTE_ANY_STATE = 16,    /* also for a pool that is not open */
    ROUTE_REGISTRY = 32,     /* finds, adds or removes pools: one at a time, and without holding it */
    ROUTE_CATALOGUE = 64,    /* checks, then changes volumes or exports: one at a time in a pool */
    ROUTE_UPGRADES = 128,    /* refused while any gateway is too old, the owner included */
    ROUTE_TAKES_PIECE = 256, /* its body is a piece of a stream, and not JSON */
    ROUTE_RECEIVES = 512,    /* a receive token will do; the handler keeps it to its own replicas */
    ROUTE_UNLOCKS = 1024,    /* the gateway that is asked keeps the key too, whichever owns the pool */
};

struct api_call;

struct api_route {
    const char *method, *path, *summary;
    int (*handle)(struct api_call *call);
    const char *reply; /* a schema's name, "string" for plain text, or "piece" */
    unsigned flags;
    const struct field *arguments; /* may be NULL */
};

extern const struct api_route routes[];
extern const struct schema schemas[];
extern const struct field page_arguments[];

/* One request. A handler sets `reply`, or returns an error with `err` filled. */
struct api_call {
    struct api *api;
    const struct api_host *host;
    const struct api_request *request;
    const struct api_route *route;
    json_t *path;          /* the values of the path's {parameters} */
    json_t *arguments;     /* checked against the route's */
    struct given_key *key; /* NULL unless they have one */
    struct hosted_pool *hosted;
    struct pool *pool;     /* of {pool}, held */
    struct volume *volume; /* of {volume} or {snapshot}, held */
    int status;
    json_t *reply;
    struct stream_piece piece; /* or this */
    struct error *err;
};

/* dispatch.c */
int call_hold_pool(struct api_call *call, const char *name);
/* Calls `each` for the pool that the `pool` argument names, or else for every pool of this gateway. */
int call_each_pool(struct api_call *call, int (*each)(struct api_call *, struct hosted_pool *, void *),
                   void *argument);
/* The replies of the other gateways to the same request, if it is not about one pool. */
json_t *call_ask_peers(struct api_call *call);
/* Marks the reply of a create. */
void call_created(struct api_call *call, bool created);
/* Waits while `run` runs off the loop. */
void call_compute(struct api_call *call, void (*run)(void *), void *argument);

/* keyring.c. All wait. */
/* Replies with the entries of that kind, in order of name. */
int call_list_keyring(struct api_call *call, const char *kind,
                      json_t *(*describe)(const char *name, const json_t *entry));
int call_remove_from_keyring(struct api_call *call, const char *kind, const char *noun, const char *name);
/*
 * After a change of the keyring: adds the event, whose text it takes, and passes the request on to the other
 * gateways. Their handlers only call this, so the change holds on all of them once the client has its reply.
 */
void call_spread_change(struct api_call *call, json_t *text);

/* replications.c */
struct retention_policy;
/* "keep", which may be absent. */
int argument_keep(struct api_call *call, struct retention_policy *policy);
/* "volumes": up to GROUP_VOLUMES_MAX different ones, and no snapshots. They are not held. */
int argument_group(struct api_call *call, struct volume **volumes, size_t *count);
/* EBUSY if the volume is replicated. */
int call_check_unreplicated(struct api_call *call, uint64_t volume_id);
/* Waits. Takes the volume out of its replication, if it has one. */
int call_end_replication(struct api_call *call, uint64_t volume_id);

/* tokens.c */
const char *role_name(enum api_role role);
/* Waits. Whether a token of that name may send streams here. */
int call_check_receiver(struct api_call *call, const char *name);

/* arguments.c */
int arguments_read(struct api_call *call, const char *query);
bool method_has_body(const char *method);
/* Leaves *bytes alone if the argument is absent. */
int argument_size(struct api_call *call, const char *name, uint64_t *bytes);
/* The caller frees the array, which borrows its text. */
struct setting *argument_settings(struct api_call *call, size_t *count);

/* encryption.c. The first sets call->key. */
int call_read_key(struct api_call *call);
void call_erase_key(struct api_call *call);
/* Waits. Whether that is the key of call->pool, or neither has one. */
bool call_key_fits(struct api_call *call);

/* page.c. Items have keys, which order them and serve as cursors, so a list may change between pages. */
struct list_page {
    const char *cursor;
    size_t limit, count;
    struct page_item *items;
};

/* Answers with the items that `each` adds for the pools of every gateway; its argument is the page. */
int page_of_pools(struct api_call *call, int (*each)(struct api_call *, struct hosted_pool *, void *));
void page_begin(struct list_page *page, const struct api_call *call);
/* The middle of page_of_pools. */
int page_fill(struct list_page *page, struct api_call *call,
              int (*each)(struct api_call *, struct hosted_pool *, void *));
/* Whether an item with this key would be kept. */
bool page_wants(const struct list_page *page, const char *key);
bool page_has(const struct list_page *page, const char *key);
/* Takes the item. */
void page_add(struct list_page *page, const char *key, json_t *item);
/* Sets the reply, and releases the page. */
void page_end(struct list_page *page, struct api_call *call);

/* Objects that several routes give. None waits, apart from the first two. */
json_t *cluster_json(const struct api_host *host);
json_t *pool_json(struct api_call *call, struct hosted_pool *hosted);
/* The same without "initiators" and "unused", which take time to find. */
json_t *pool_json_at_once(const struct api_call *call, const struct hosted_pool *hosted);
json_t *load_json(const struct load_series *series, const char *pool);
json_t *classes_json(struct pool *pool);
json_t *job_json(const struct job_status *job, const char *pool);
json_t *volume_json(struct api_call *call, struct volume *volume, const char *pool);
/* Sets "code", "layout", "width" and "strip_bytes". */
void set_layout(json_t *object, const struct code *code, uint64_t strip_bytes);
/* Adds the problems, the verdict and the notes that follow from the rest of a pool's JSON. */
void pool_diagnose(json_t *pool, const struct api_host *host, const struct hosted_pool *hosted,
                   const struct pool_status *status);

/* The code that the arguments name, as wide as `members` unless they say otherwise. */
int call_code(struct api_call *call, const json_t *code, unsigned members, struct code **result);
/* Sets the reply, with its "preview", and lends that. */
json_t *call_reply_preview(struct api_call *call, const struct code *code,
                           const struct layout_preview *preview);
/* For a dry run without a code: replies with the sensible ones for the members. */
int call_advise(struct api_call *call, struct pool_spec *spec, const json_t *locations);
/* Leaves *bytes alone if there is no "strip". */
int argument_strip(struct api_call *call, uint64_t *bytes);
bool same_code(const struct code *a, const struct code *b);
/* Of one tier, without the spares and those that are leaving, or are about to. */
unsigned count_staying(struct pool *pool, bool fast, uint64_t leaving);
int call_find_class(struct api_call *call, const char *name, struct class_status *class);
int call_find_volume(struct api_call *call, const char *name, struct volume **volume);
int call_find_member(struct api_call *call, const char *name, struct member_status *member);
/* Sets the reply's "job", which is null for 0. */
void call_set_job(struct api_call *call, uint64_t id);
int call_reply_pool(struct api_call *call);
/* Replies with a page of every pool, those that no gateway answers for included. */
int call_reply_pools(struct api_call *call);
/* Refuses while initiators are connected to `volume` (NULL: the pool). */
int call_guard(struct api_call *call, const char *verb, struct volume *volume, bool recursive);
/* Refuses what is not a location, and any that is there twice. */
int locations_check(const json_t *locations, struct error *err);
/* Adds an event to the call's pool. */
void call_note(struct api_call *call, const char *format, ...) __attribute__((format(printf, 2, 3)));
