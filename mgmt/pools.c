/* Routes that make, change and remove pools. */
#include "mgmt/handlers.h"
#include "mgmt/notices.h"

#include <inttypes.h>
#include <stdio.h>

int list_pools(struct api_call *call)
{
    return call_reply_pools(call);
}

json_t *call_reply_preview(struct api_call *call, const struct code *code,
                           const struct layout_preview *preview)
{
    call->reply = json_object();
    json_t *object = set_object(call->reply, "preview");
    set_layout(object, code, preview->strip_bytes);
    set_number(object, "capacity_bytes", preview->capacity_bytes);
    set_number(object, "survives", preview->survives);
    set_number(object, "survives_domains", preview->survives_domains);
    notice_preview(call, object, preview);
    return object;
}

bool same_code(const struct code *a, const struct code *b)
{
    struct encoder encoded[2];
    for (size_t i = 0; i < 2; i++) {
        encoded[i] =
            (struct encoder){.bytes = must_alloc(CODE_ENCODED_BYTES_MAX), .size = CODE_ENCODED_BYTES_MAX};
        code_encode(i ? b : a, &encoded[i]);
    }
    bool same = encoded[0].used == encoded[1].used &&
                memcmp(encoded[0].bytes, encoded[1].bytes, encoded[0].used) == 0;
    free(encoded[0].bytes);
    free(encoded[1].bytes);
    return same;
}

/* Whether the pool is what this create would make, as after a reply that was lost. */
static bool made_already(struct api_call *call, const struct pool_spec *spec, struct layout_preview *preview)
{
    struct pool_status status;
    struct member_status members[POOL_MEMBERS_MAX];
    if (!call->pool || !call_key_fits(call) || pool_members(call->pool, members) != spec->member_count)
        return false;
    for (unsigned i = 0; i < spec->member_count; i++)
        if (!array_has_text(json_object_get(call->arguments, members[i].spare  ? "spares"
                                                             : members[i].fast ? "fast"
                                                                               : "members"),
                            members[i].location))
            return false;
    pool_status(call->pool, &status);
    *preview = (struct layout_preview){.capacity_bytes = status.capacity_bytes,
                                       .strip_bytes = status.strip_bytes,
                                       .survives = status.survives,
                                       .survives_domains = status.survives_domains};
    bool same_strip = !spec->strip_bytes || spec->strip_bytes == status.strip_bytes;
    return same_strip && same_code(status.code, spec->code);
}

static int create_from_spec(struct api_call *call, struct pool_spec *spec, const json_t *locations)
{
    struct layout_preview preview = {0};
    bool dry_run = field_flag(call->arguments, "dry_run");
    bool exists = call_hold_pool(call, spec->name) == 0;
    *call->err = (struct error){0};
    bool creates = !exists && !dry_run;
    int status = 0;
    if (!exists)
        status = call->host->pools->create(call->host->context, spec, locations, call->key, dry_run, &preview,
                                           call->err);
    else if (dry_run || !made_already(call, spec, &preview))
        status = error_set(call->err, EEXIST, "a pool named %s already exists", spec->name);
    if (!status && creates)
        status = call_hold_pool(call, spec->name);
    if (status)
        return status;
    call_reply_preview(call, spec->code, &preview);
    json_object_set_new(call->reply, "pool", dry_run ? json_null() : pool_json(call, call->hosted));
    if (creates)
        notice_key_file(call);
    call_created(call, creates);
    return 0;
}

int argument_strip(struct api_call *call, uint64_t *bytes)
{
    int status = argument_size(call, "strip", bytes);
    if (!status && !*bytes && json_object_get(call->arguments, "strip"))
        return error_set(call->err, EINVAL, "the strip size cannot be 0");
    return status;
}

static int advise(struct api_call *call, struct pool_spec *spec, const json_t *locations)
{
    if (field_flag(call->arguments, "dry_run"))
        return call_advise(call, spec, locations);
    error_format(call->err, EINVAL, "a pool needs a code");
    error_next(call->err, "give --code; a dry run without one compares those that suit these disks");
    return EINVAL;
}

int create_pool(struct api_call *call)
{
    json_t *members = json_object_get(call->arguments, "members"), *locations = json_copy(members);
    json_t *fast = json_object_get(call->arguments, "fast"),
           *spares = json_object_get(call->arguments, "spares");
    const json_t *given = json_object_get(call->arguments, "code");
    json_array_extend(locations, fast);
    json_array_extend(locations, spares);
    struct pool_spec spec = {.name = field_text(call->arguments, "name"),
                             .member_count = json_array_size(locations),
                             .spare_count = json_array_size(spares),
                             .fast_count = json_array_size(fast),
                             .force = field_flag(call->arguments, "force")};
    struct code *code = NULL;
    int status = name_check("pool", spec.name, call->err);
    if (!status && !json_array_size(members))
        status = error_set(call->err, EINVAL, "a pool needs at least one member");
    if (!status)
        status = locations_check(locations, call->err);
    if (!status)
        status = argument_strip(call, &spec.strip_bytes);
    if (!status && !given)
        status = advise(call, &spec, locations);
    else if (!status)
        status = call_code(call, given, json_array_size(members), &code);
    if (!status && code) {
        spec.code = code;
        status = create_from_spec(call, &spec, locations);
        code_free(code);
    }
    json_decref(locations);
    return status;
}

int set_pool(struct api_call *call)
{
    size_t count;
    struct setting *settings = argument_settings(call, &count);
    int status = pool_set_with(call->pool, settings, count, field_flag(call->arguments, "force"), call->err);
    for (size_t i = 0; !status && i < count; i++)
        call_note(call, "%s set to %s", settings[i].key, settings[i].value);
    free(settings);
    if (status)
        return status;
    call_reply_pool(call);
    if (json_object_get(json_object_get(call->arguments, "settings"), "log-copies"))
        notice_log_copies(call);
    return 0;
}

static int remove_pool(struct api_call *call, enum pool_closing how)
{
    const char *name = field_text(call->path, "pool");
    int status = call_hold_pool(call, name);
    if (!status && call->pool && !field_flag(call->arguments, "force"))
        status = call_guard(call, how == POOL_DESTROY ? "destroy" : "release", NULL, false);
    if (status)
        return status;
    call->reply = json_pack("{sb}", "was_open", call->pool != NULL);
    call->host->pools->drop(call->hosted);
    call->hosted = NULL;
    return call->host->pools->remove(call->host->context, name, how, call->err);
}

int destroy_pool(struct api_call *call)
{
    return remove_pool(call, POOL_DESTROY);
}

int release_pool(struct api_call *call)
{
    return remove_pool(call, POOL_RELEASE);
}

static int reply_found(struct api_call *call, int (*look)(void *, const char *, json_t **, struct error *))
{
    const char *directory = field_text_or_null(call->arguments, "directory");
    if (directory && *directory != '/')
        return error_set(call->err, EINVAL, "the directory \"%.200s\" is not an absolute path", directory);
    json_t *items;
    int status = look(call->host->context, directory, &items, call->err);
    if (!status)
        call->reply = json_pack("{sosn}", "items", items, "next");
    return status;
}

int scan_pools(struct api_call *call)
{
    return reply_found(call, call->host->pools->scan);
}

int list_disks(struct api_call *call)
{
    return reply_found(call, call->host->pools->disks);
}

int import_pool(struct api_call *call)
{
    struct import_request request = {.pool = field_text(call->path, "pool"),
                                     .new_name = field_text_or_null(call->arguments, "as"),
                                     .locations = json_object_get(call->arguments, "members"),
                                     .read_only = field_flag(call->arguments, "read_only"),
                                     .force = field_flag(call->arguments, "force"),
                                     .key = call->key};
    char name[NAME_BYTES];
    int status = request.new_name ? name_check("pool", request.new_name, call->err) : 0;
    if (!status)
        status = locations_check(request.locations, call->err);
    if (!status)
        status = call->host->pools->import(call->host->context, &request, name, call->err);
    if (status || (status = call_hold_pool(call, name)))
        return status;
    call_reply_pool(call);
    notice_key_file(call);
    return 0;
}

int rename_pool(struct api_call *call)
{
    const char *name = field_text(call->path, "pool"), *new_name = field_text(call->arguments, "name");
    int status = name_check("pool", new_name, call->err);
    if (!status)
        status = call_hold_pool(call, name);
    if (!status && strcmp(name, new_name) != 0) {
        call->host->pools->drop(call->hosted);
        call->hosted = NULL;
        status = call->host->pools->rename(call->host->context, name, new_name, call->err);
        if (!status)
            status = call_hold_pool(call, new_name);
    }
    return status ? status : call_reply_pool(call);
}

struct lost_listing {
    struct pool *pool;
    struct list_page page;
};

static bool add_lost_range(void *argument, const struct lost_range *range)
{
    struct lost_listing *listing = argument;
    struct volume *volume = volume_by_id(listing->pool, range->volume_id);
    char key[40], name[VOLUME_NAME_BYTES];
    snprintf(key, sizeof key, "%016" PRIx64 "%016" PRIx64, range->volume_id, range->offset);
    if (volume && page_wants(&listing->page, key))
        page_add(&listing->page, key,
                 json_pack("{sssIsI}", "volume", volume_full_name(volume, name), "offset",
                           (json_int_t)range->offset, "length", (json_int_t)range->length));
    return true;
}

int list_lost_ranges(struct api_call *call)
{
    struct lost_listing listing = {.pool = call->pool};
    page_begin(&listing.page, call);
    int status = pool_errors(call->pool, add_lost_range, &listing, call->err);
    page_end(&listing.page, call);
    return status;
}

static int find_leavers(struct api_call *call, uint64_t *mask)
{
    const json_t *names = json_object_get(call->arguments, "remove");
    for (size_t i = 0; i < json_array_size(names); i++) {
        struct member_status member;
        int status = call_find_member(call, item_text(names, i), &member);
        if (status)
            return status;
        if (*mask & BIT(member.index))
            return error_set(call->err, EINVAL, "%s is given twice", member.location);
        *mask |= BIT(member.index);
    }
    return 0;
}

unsigned count_staying(struct pool *pool, bool fast, uint64_t leaving)
{
    struct member_status members[POOL_MEMBERS_MAX];
    uint64_t staying = 0;
    for (unsigned i = 0, count = pool_members(pool, members); i < count; i++) {
        if (!members[i].spare && members[i].fast == fast)
            staying |= BIT(members[i].index);
        if (members[i].replaces >= 0)
            leaving |= BIT(members[i].replaces);
    }
    return bit_count(staying & ~leaving);
}

/* Sets spec->code. *made is the caller's to free, and stays NULL where the class's present code is kept. */
static int choose_code(struct api_call *call, struct migration_spec *spec, struct code **made)
{
    struct class_status now;
    int status = call_find_class(call, spec->class_name ? spec->class_name : CLASS_DEFAULT, &now);
    if (status)
        return status;
    unsigned members = count_staying(call->pool, now.fast, spec->remove) +
                       json_array_size(json_object_get(call->arguments, "add"));
    if (!members && now.fast)
        return error_set(call->err, EINVAL, "class %s would have no fast member left", now.name);
    const json_t *given = json_object_get(call->arguments, "code");
    int64_t width = field_number(call->arguments, "width");
    bool rotation_given = json_object_get(call->arguments, "rotation");
    bool adds_members = json_array_size(json_object_get(call->arguments, "add")) > 0;
    bool asks_for_shape = given || width || adds_members;
    bool removes_or_restripes = spec->remove || spec->strip_bytes;
    /* Removing members or changing the strip size is no reason to widen a pool that was made narrow. */
    if (removes_or_restripes && !asks_for_shape)
        members = (unsigned)min_u64(members, now.code->width);
    int64_t new_width = width ? width : (int64_t)min_u64(members, CODE_WIDTH_MAX);
    bool reshaped = rotation_given || new_width != now.code->width;
    spec->code = now.code;
    if (!given && !reshaped)
        return 0;
    json_t *present = json_text(now.code->name);
    status = call_code(call, given ? given : present, members, made);
    json_decref(present);
    if (!status)
        spec->code = *made;
    /* The user's own code cannot be made for another width. It is then kept, in a pool that is wider. */
    bool code_unasked = !given && !width && !rotation_given;
    if (code_unasked && members >= now.code->width)
        return 0;
    return status;
}

static int open_joiners(struct api_call *call, struct migration_spec *spec, const json_t *locations)
{
    for (size_t i = 0; i < json_array_size(locations); i++) {
        int status = call->host->members->open(call->hosted, item_text(locations, i), spec->force,
                                               spec->dry_run, &spec->add[i], call->err);
        if (status) {
            while (i--)
                member_close(spec->add[i]);
            return status;
        }
    }
    spec->add_count = json_array_size(locations);
    return 0;
}

int migrate_pool(struct api_call *call)
{
    const json_t *locations = json_object_get(call->arguments, "add");
    struct member *joiners[POOL_MEMBERS_MAX];
    struct migration_spec spec = {.add = joiners,
                                  .class_name = field_text_or_null(call->arguments, "class"),
                                  .force = field_flag(call->arguments, "force"),
                                  .dry_run = field_flag(call->arguments, "dry_run")};
    struct layout_preview preview = {0};
    struct code *made = NULL;
    uint64_t job = 0;
    int status = locations_check(locations, call->err);
    if (!status)
        status = argument_strip(call, &spec.strip_bytes);
    if (!status)
        status = find_leavers(call, &spec.remove);
    if (!status)
        status = choose_code(call, &spec, &made);
    if (!status)
        status = open_joiners(call, &spec, locations);
    if (!status)
        status = pool_migrate(call->pool, &spec, &preview, &job, call->err);
    if (!status) {
        json_t *object = call_reply_preview(call, spec.code, &preview);
        set_text(object, "method", preview.method ? preview.method : "copy");
        set_number(object, "move_bytes", preview.move_bytes);
        set_number(object, "seconds", preview.seconds);
        call_set_job(call, job);
    }
    if (made)
        code_free(made);
    return status;
}
