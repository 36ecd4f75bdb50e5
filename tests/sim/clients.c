/* Initiators: concurrent requests of every size, each checked against the model. */
#include "tests/sim/world.h"

#define REQUEST_SECTORS_MAX ((uint32_t)(MIB / SECTOR_BYTES))

struct client {
    struct process *process;
    enum workload workload;
    unsigned requests;
    struct model_volume *volume;
    struct span span; /* of this request, and a hint for the next */
    uint8_t *bytes;
    uint64_t since;
    struct effect *update;
};

uint64_t volume_offset(const struct world *world, uint32_t sector)
{
    return world->origin + (uint64_t)sector * SECTOR_BYTES;
}

static size_t span_bytes(struct span span)
{
    return (size_t)span.count * SECTOR_BYTES;
}

struct volume *engine_volume(const struct process *process, const struct model_volume *volume)
{
    struct volume *found = volume_by_id(process->pool, volume->id);
    if (!found)
        violation(process->world, "%s is gone", volume->name);
    return found;
}

static void check(struct process *process, struct model_volume *volume, struct span span,
                  const uint8_t *bytes, uint64_t since)
{
    struct error err;
    if (alive(process) && model_check(&process->world->model, &volume->content, span, bytes, since, &err))
        violation(process->world, "%s: %s", volume->name, err.message);
}

int checked_read(struct process *process, struct model_volume *volume, struct span span, uint8_t *bytes)
{
    struct world *world = process->world;
    uint64_t since = model_tick(&world->model), offset = volume_offset(world, span.first), bad = UINT64_MAX;
    note(world, "read %s %u+%u", volume->name, span.first, span.count);
    for (size_t at = 0; at < span_bytes(span); at += SECTOR_BYTES)
        bytes[at] = ~bytes[at]; /* a sector that the read leaves out must not pass */
    int status = volume_read(engine_volume(process, volume), offset, span_bytes(span), bytes, &bad);
    if (succeeded(process, "volume_read", status, NULL))
        check(process, volume, span, bytes, since);
    if (status == EIO && alive(process)) {
        reached("sim: read of lost data");
        if (bad < offset || bad >= offset + span_bytes(span))
            violation(world, "a read of lost data names an offset outside itself");
    }
    return status;
}

static bool refused_for_room(const struct process *process, int status)
{
    return (status == ENOSPC && short_of_room(process)) || (status == EDQUOT && process->world->no_room);
}

static bool admits_shortage(const struct process *process)
{
    return process->world->room_given_up && pool_reservations(process->pool).missing_bytes;
}

static int conclude(struct process *process, const struct model_volume *volume, const char *what,
                    struct effect *effect, int status, bool durable)
{
    struct world *world = process->world;
    bool no_room = refused_for_room(process, status);
    bool reserved = volume->reserved && !volume->may_be_unreserved;
    if (status == ENOSPC && reserved && alive(process) && !world->beyond && !admits_shortage(process))
        violation(world, "%s found no room in %s, which is reserved", what, volume->name);
    if (no_room)
        reached(status == ENOSPC ? "sim: pool full" : "sim: write refused by full drives");
    if (no_room || !succeeded(process, what, status, NULL)) {
        if (effect)
            model_fail(&world->model, effect);
    } else if (effect && !model_acknowledge(&world->model, effect, durable)) {
        violation(world, "a read saw only a part of a write");
    }
    return status;
}

int checked_write(struct process *process, struct model_volume *volume, struct span span, uint8_t *bytes,
                  bool fua)
{
    struct world *world = process->world;
    uint32_t first_value = world->model.last_value + 1;
    struct effect *effect = begin_write(world, volume, span, bytes);
    note(world, "write %s %u+%u%s: values from %u", volume->name, span.first, span.count, fua ? " FUA" : "",
         first_value);
    int status = volume_write(engine_volume(process, volume), volume_offset(world, span.first),
                              span_bytes(span), bytes, fua);
    note(world, "write of values from %u: %s", first_value, strerror(status));
    return conclude(process, volume, "volume_write", effect, status, fua || volume->sync_always);
}

static void do_read(struct client *client)
{
    checked_read(client->process, client->volume, client->span, client->bytes);
}

/* Enough in a row to start read-ahead, which then races with the other clients. */
static void do_stream(struct client *client)
{
    struct span span = client->span;
    for (int i = 0;
         i < 5 && span.first + span.count <= client->volume->content.count && alive(client->process);
         i++, span.first += span.count)
        checked_read(client->process, client->volume, span, client->bytes);
}

static void do_write(struct client *client)
{
    bool fua = one_in(client->process->world, 6);
    checked_write(client->process, client->volume, client->span, client->bytes, fua);
    if (fua && !client->volume->sync_always)
        promise_made(client->process);
}

static void do_flush(struct client *client)
{
    struct process *process = client->process;
    note(process->world, "flush %s", client->volume->name);
    int status = volume_flush(engine_volume(process, client->volume));
    if (!refused_for_room(process, status) && succeeded(process, "volume_flush", status, NULL))
        model_flush(&process->world->model, &client->volume->content, client->since);
    if (!client->volume->sync_always)
        promise_made(process);
}

void checked_unmap(struct process *process, struct model_volume *volume, struct span span)
{
    struct world *world = process->world;
    note(world, "unmap %s %u+%u", volume->name, span.first, span.count);
    struct effect *effect = model_unmap(&world->model, &volume->content, span);
    int status =
        volume_unmap(engine_volume(process, volume), volume_offset(world, span.first), span_bytes(span));
    conclude(process, volume, "volume_unmap", effect, status, volume->sync_always);
}

static void do_unmap(struct client *client)
{
    checked_unmap(client->process, client->volume, client->span);
}

static bool edit(void *argument, uint8_t *bytes)
{
    struct client *client = argument;
    struct world *world = client->process->world;
    check(client->process, client->volume, client->span, bytes, client->since);
    if (!alive(client->process) || client->volume->copies_out || one_in(world, 4))
        return false;
    note(world, "the update writes values from %u", world->model.last_value + 1);
    client->update = begin_write(world, client->volume, client->span, bytes);
    return true;
}

static void do_update(struct client *client)
{
    struct process *process = client->process;
    struct world *world = process->world;
    struct span span = client->span;
    bool fua = one_in(world, 4);
    note(world, "update %s %u+%u", client->volume->name, span.first, span.count);
    client->update = NULL;
    int status = volume_update(engine_volume(process, client->volume), volume_offset(world, span.first),
                               span_bytes(span), edit, client, fua);
    conclude(process, client->volume, "volume_update", client->update, status,
             fua || client->volume->sync_always);
}

static void volume_leave(struct world *world, struct model_volume *volume)
{
    volume->users--;
    waitq_wake(&world->volume_idle);
}

static void do_copy(struct client *client)
{
    struct process *process = client->process;
    struct world *world = process->world;
    struct model_volume *from = any_volume(world, true, true), *to = client->volume;
    struct span span = client->span;
    if (from->content.count < span.count)
        return;
    uint32_t source = below(world, from->content.count - span.count + 1);
    if (source >= SECTORS_PER_CHUNK && !one_in(world, 4)) /* so that chunks can be shared */
        source -= (source - span.first) % SECTORS_PER_CHUNK;
    if (from == to && source < span.first + span.count && span.first < source + span.count)
        return;
    note(world, "copy %s %u to %s %u+%u", from->name, source, to->name, span.first, span.count);
    struct effect *effect =
        model_copy(&world->model, &from->content, source, client->since, &to->content, span);
    from->users++;
    from->copies_out++;
    int status = volume_copy(engine_volume(process, from), volume_offset(world, source),
                             engine_volume(process, to), volume_offset(world, span.first), span_bytes(span));
    from->copies_out--;
    volume_leave(world, from);
    conclude(process, to, "volume_copy", effect, status, to->sync_always);
}

static void do_extent(struct client *client)
{
    struct process *process = client->process;
    struct model_volume *volume = client->volume;
    uint32_t first = client->span.first / SECTORS_PER_PAGE * SECTORS_PER_PAGE;
    bool mapped;
    uint64_t length;
    int status =
        volume_extent(engine_volume(process, volume), volume_offset(process->world, first), &mapped, &length);
    if (!succeeded(process, "volume_extent", status, NULL))
        return;
    if (!length || length / SECTOR_BYTES > volume->content.count - first)
        violation(process->world, "%s: an extent of %" PRIu64 " bytes at sector %u", volume->name, length,
                  first);
    if (!mapped)
        check(process, volume, (struct span){first, length / SECTOR_BYTES}, NULL, client->since);
}

static struct span choose_span(const struct world *world, uint32_t sectors, struct span last)
{
    const uint32_t units[] = {1,
                              1,
                              1,
                              1,
                              1,
                              1,
                              SECTORS_PER_PAGE,
                              SECTORS_PER_PAGE,
                              SECTORS_PER_PAGE,
                              SECTORS_PER_PAGE,
                              SECTORS_PER_CHUNK,
                              world->stripe_sectors};
    uint32_t unit = units[below(world, COUNT_OF(units))];
    uint32_t count = unit * any_magnitude(world, unit > SECTORS_PER_PAGE ? 2 : 4);
    uint32_t first = below(world, sectors) / unit * unit;
    if (one_in(world, 4))
        first = last.first + last.count;
    else if (one_in(world, 4)) /* where clients meet */
        first = below(world, 2 * SECTORS_PER_CHUNK) / unit * unit;
    else if (one_in(world, 16))
        first += below(world, unit);
    first = first < sectors ? first : 0;
    return (struct span){first, min_u64(min_u64(count, REQUEST_SECTORS_MAX), sectors - first)};
}

static struct span choose_chunks(const struct world *world, uint32_t sectors, struct span last)
{
    uint32_t first = one_in(world, 2) ? last.first : below(world, sectors);
    first = first < sectors && !one_in(world, 3) ? first - first % SECTORS_PER_CHUNK : 0;
    return (struct span){first, min_u64(SECTORS_PER_CHUNK * (2 + below(world, 7)), sectors - first)};
}

static struct span choose_pages(const struct world *world, uint32_t sectors, struct span last)
{
    (void)last;
    uint32_t first = below(world, sectors) / SECTORS_PER_PAGE * SECTORS_PER_PAGE;
    return (struct span){first, min_u64(SECTORS_PER_PAGE * any_magnitude(world, 1), sectors - first)};
}

static struct span choose_most_of_a_chunk(const struct world *world, uint32_t sectors, struct span last)
{
    (void)last;
    uint32_t first = below(world, sectors) / SECTORS_PER_CHUNK * SECTORS_PER_CHUNK;
    return (struct span){first, min_u64(SECTORS_PER_CHUNK - SECTORS_PER_PAGE, sectors - first)};
}

static const struct request_kind {
    void (*run)(struct client *);
    bool writes;
    uint64_t features;
    unsigned weights[WORKLOADS];
} kinds[] = {
    {do_write, true, 0, {6, 6, 12, 1}},
    {do_read, false, 0, {2}},
    {do_stream, false, 0, {1}},
    {do_flush, true, 0, {1, 0, 1}},
    {do_update, true, 0, {1}},
    {do_extent, false, BIT(WITH_UNMAP), {1}},
    {do_unmap, true, BIT(WITH_UNMAP), {1, 2}},
    {do_copy, true, BIT(WITH_COPY), {1, 1}},
};

static const struct request_kind *choose_kind(const struct world *world, enum workload workload)
{
    unsigned total = 0;
    for (size_t i = 0; i < COUNT_OF(kinds); i++)
        total += kinds[i].weights[workload];
    const struct request_kind *kind = kinds;
    for (uint64_t choice = below(world, total); choice >= kind->weights[workload]; kind++)
        choice -= kind->weights[workload];
    return kind;
}

static void request(struct client *client)
{
    static struct span (*const spans[WORKLOADS])(const struct world *, uint32_t,
                                                 struct span) = {[LOAD_MIXED] = choose_span,
                                                                 [LOAD_CHURN] = choose_chunks,
                                                                 [LOAD_SCATTER] = choose_pages,
                                                                 [LOAD_LOGGED] = choose_most_of_a_chunk};
    struct world *world = client->process->world;
    const struct request_kind *kind = choose_kind(world, client->workload);
    struct model_volume *volume = any_volume(world, !kind->writes, true);
    if (!volume || (kind->features & ~world->features) || (kind->writes && volume->copies_out))
        return;
    client->volume = volume;
    client->span = spans[client->workload](world, volume->content.count, client->span);
    client->since = model_tick(&world->model);
    uint8_t *buffer = must_alloc_pages(span_bytes(client->span) / PAGE_BYTES + 2);
    client->bytes = buffer + (one_in(world, 8) ? below(world, PAGE_BYTES) : 0);
    volume->users++;
    kind->run(client);
    volume_leave(world, volume);
    free(buffer);
}

static void run_client(void *argument)
{
    struct client *client = argument;
    struct world *world = client->process->world;
    for (unsigned i = 0; i < client->requests && alive(client->process); i++) {
        request(client);
        if (client->workload != LOAD_MIXED)
            continue;
        if (one_in(world, 64)) /* long enough for work that waits for an idle pool */
            fiber_sleep(world->sched, any_magnitude(world, 3) * SECOND);
        else if (one_in(world, 3))
            pause_briefly(world);
    }
    free(client);
}

void clients_start_with(struct process *process, enum workload workload, unsigned count, unsigned requests)
{
    for (unsigned i = 0; i < count; i++) {
        struct client *client = must_alloc(sizeof *client);
        client->process = process;
        client->workload = workload;
        client->requests = requests;
        group_spawn(&process->work, run_client, client);
    }
}

void clients_start(struct process *process, unsigned count, unsigned requests)
{
    clients_start_with(process, LOAD_MIXED, count, requests);
}

void start_load(struct world *world)
{
    unsigned clients = any_magnitude(world, 3);
    clients_start(world->process, clients, 2 + below(world, 50) / clients);
}

void fill_volume(struct process *process, struct model_volume *volume)
{
    uint8_t *bytes = must_alloc_pages(REQUEST_SECTORS_MAX / SECTORS_PER_PAGE);
    uint32_t step = REQUEST_SECTORS_MAX >> below(process->world, 3), sectors = volume->content.count;
    for (uint32_t first = 0; first < sectors && alive(process); first += step)
        if (checked_write(process, volume, (struct span){first, min_u64(step, sectors - first)}, bytes,
                          false))
            break;
    free(bytes);
}

void verify_volume(struct process *process, struct model_volume *volume)
{
    uint32_t step = process->world->beyond ? SECTORS_PER_CHUNK / 4 : 2 * SECTORS_PER_CHUNK;
    uint32_t sectors = volume->content.count;
    uint8_t *bytes = must_alloc_pages(step / SECTORS_PER_PAGE);
    for (uint32_t first = 0; first < sectors && alive(process); first += step)
        checked_read(process, volume, (struct span){first, min_u64(step, sectors - first)}, bytes);
    free(bytes);
}

void verify_volumes(struct process *process)
{
    struct world *world = process->world;
    for (struct model_volume *volume = world->volumes; volume < world->volumes + VOLUMES_MAX; volume++)
        if (volume->id)
            verify_volume(process, volume);
    if (alive(process))
        verify_periodic(process);
}
