/* The plugin's end of the ring. While reod is away, commands wait for it, and those in flight are sent again.
 */
#include "server/tgt/plugin/plugin.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/timerfd.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#define TICK (500 * MILLISECOND)

static struct list channels = {&channels, &channels};
static time_t now; /* monotonic, as of the last tick */

void channel_flush(struct plugin_channel *channel)
{
    if (channel->unannounced && channel->ring)
        ring_wake(&channel->ring->request_queue, channel->fds[RING_FD_REQUESTS]);
    channel->unannounced = channel->unannounced_bytes = 0;
}

static uint8_t *command_buffer(const struct tgt_command *command)
{
    return (uint8_t *)(uintptr_t)(command->direction == TGT_WRITE ? command->out : command->in).address;
}

/* Meaningless for a buffer outside the ring, but then beyond its pages. */
static size_t page_of_buffer(const struct plugin_channel *channel, const struct plugin_request *request)
{
    return ((uintptr_t)command_buffer(request->command) - (uintptr_t)channel->ring->data) / PAGE_BYTES;
}

/* Takes what a command needs of the ring, until vacate. False if there is no room yet. */
static bool place(struct plugin_channel *channel, struct plugin_request *request)
{
    struct ring_request *entry = &request->entry;
    if (request->copied) {
        int page = arena_take(&channel->arena, entry->data_bytes, RING_DATA_PAGES);
        if (page < 0)
            return false;
        entry->data_page = page;
        queue_charge(request->unit->pool, request->nexus, HELD_PAGES, channel->arena.lengths[page]);
        if (entry->direction == SCSI_DATA_OUT)
            memcpy(channel->ring->data + page, command_buffer(request->command), entry->data_bytes);
    } else if (entry->data_bytes) {
        entry->data_page = page_of_buffer(channel, request);
    }
    queue_charge(request->unit->pool, request->nexus, HELD_SLOTS, 1);
    /* A system tgtd may be talking to an earlier reod, which would take this for a malformed request. */
    entry->waited_seconds = channel->private ? min_u64(now - request->queued, UINT8_MAX) : 0;
    return true;
}

static void vacate(struct plugin_channel *channel, struct plugin_request *request)
{
    const struct ring_request *entry = &request->entry;
    channel->slots[entry->slot] = NULL;
    channel->free_slots[channel->free_count++] = entry->slot;
    if (request->command)
        queue_charge(request->unit->pool, request->nexus, HELD_SLOTS, -1);
    if (request->copied) {
        queue_charge(request->unit->pool, request->nexus, HELD_PAGES,
                     -channel->arena.lengths[entry->data_page]);
        arena_give(&channel->arena, entry->data_page);
    }
}

static void publish(struct plugin_channel *channel, struct plugin_request *request)
{
    struct ring *ring = channel->ring;
    const struct unit *unit = request->unit;
    const struct nexus *nexus = request->nexus;
    if (unit && ring->units[unit->ref.index].serial != unit->ref.serial)
        ring->units[unit->ref.index] = unit->entry;
    if (nexus && ring->nexuses[nexus->ref.index].serial != nexus->ref.serial)
        ring->nexuses[nexus->ref.index] = nexus->entry;
    request->entry.slot = channel->free_slots[--channel->free_count];
    channel->slots[request->entry.slot] = request;
    ring->requests[channel->request_tail++ % RING_SLOTS] = request->entry;
    atomic_store_explicit(&ring->request_queue.tail, channel->request_tail, memory_order_release);
    channel->unannounced++;
    channel->unannounced_bytes += request->entry.data_bytes;
}

void channel_pump(struct plugin_channel *channel)
{
    for (struct plugin_request *request;
         channel->ring && channel->free_count && (request = queue_take(channel, place));)
        publish(channel, request);
    if (!channel->deferred || channel->unannounced >= RING_BATCH_ENTRIES ||
        channel->unannounced_bytes >= RING_BATCH_BYTES)
        channel_flush(channel);
}

void channel_send(struct plugin_channel *channel, struct plugin_request *request)
{
    request->queued = now;
    request->copied = request->entry.data_bytes &&
                      (!channel->private || page_of_buffer(channel, request) >= RING_DATA_PAGES);
    queue_add(channel, request, false);
    channel_pump(channel);
}

static void take_reply(struct plugin_channel *channel, const struct ring_reply *reply)
{
    struct plugin_request *request = reply->slot < RING_SLOTS ? channel->slots[reply->slot] : NULL;
    if (!request)
        return;
    const struct ring_request *entry = &request->entry;
    if (request->copied && entry->direction == SCSI_DATA_IN)
        memcpy(command_buffer(request->command), channel->ring->data + entry->data_page,
               min_u64(reply->wanted_bytes, entry->data_bytes));
    vacate(channel, request);
    request_finish(request, reply);
}

static void on_replies(int fd, int events, void *data)
{
    (void)events;
    struct plugin_channel *channel = data;
    eventfd_t count;
    eventfd_read(fd, &count);
    uint32_t tail = ring_collect(&channel->ring->reply_queue);
    for (int i = 0; i < RING_SLOTS && channel->reply_head != tail; i++) {
        struct ring_reply reply = channel->ring->replies[channel->reply_head++ % RING_SLOTS];
        take_reply(channel, &reply);
    }
    channel_pump(channel);
}

static void close_descriptors(struct plugin_channel *channel)
{
    close(channel->socket);
    for (int i = 0; i < RING_FDS; i++)
        if (channel->fds[i] >= 0)
            close(channel->fds[i]);
}

static void on_hangup(int fd, int events, void *data)
{
    (void)fd, (void)events;
    struct plugin_channel *channel = data;
    if (channel->private)
        _exit(1); /* tgt's buffers lie in the ring, and reod starts another tgtd */
    log_error("reo: reod in %s has gone; commands wait for it\n", channel->directory);
    on_replies(channel->fds[RING_FD_REPLIES], 0, channel);
    for (unsigned slot = 0; slot < RING_SLOTS; slot++) {
        struct plugin_request *request = channel->slots[slot];
        if (!request)
            continue;
        vacate(channel, request);
        request->queued = now;
        queue_add(channel, request, true);
    }
    LIST_EACH (struct unit, unit, &channel->units, link)
        if (channel->ring->units[unit->ref.index].serial == unit->ref.serial)
            unit->entry.pin = channel->ring->units[unit->ref.index].pin;
    LIST_EACH (struct nexus, nexus, &channel->nexuses, link)
        nexus->entry.resumed |= channel->ring->nexuses[nexus->ref.index].serial == nexus->ref.serial;
    tgt_event_del(channel->socket);
    tgt_event_del(channel->fds[RING_FD_REPLIES]);
    close_descriptors(channel);
    munmap(channel->ring, sizeof *channel->ring);
    channel->ring = NULL;
}

/* The socket is named through a descriptor, because the directory's own path may be too long for an address.
 */
static int dial(const char *directory)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int base = open(directory, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (base < 0)
        return -1;
    snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/" RING_DIRECTORY "/" RING_SOCKET,
             base);
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd >= 0 && connect(fd, (struct sockaddr *)&address, sizeof address) != 0) {
        close(fd);
        fd = -1;
    }
    close(base);
    return fd;
}

static bool send_hello(const struct plugin_channel *channel)
{
    struct ring_hello hello = {RING_MAGIC, RING_VERSION};
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof channel->fds)] = {0};
    struct msghdr message = {.msg_iov = &(struct iovec){&hello, sizeof hello},
                             .msg_iovlen = 1,
                             .msg_control = control,
                             .msg_controllen = sizeof control};
    struct cmsghdr *rights = (struct cmsghdr *)control;
    rights->cmsg_len = CMSG_LEN(sizeof channel->fds);
    rights->cmsg_level = SOL_SOCKET;
    rights->cmsg_type = SCM_RIGHTS;
    memcpy(CMSG_DATA(rights), channel->fds, sizeof channel->fds);
    return sendmsg(channel->socket, &message, MSG_NOSIGNAL) == sizeof hello;
}

/* Each link gets fresh memory, since the reod before may still be writing to its own. */
static void connect_channel(struct plugin_channel *channel)
{
    channel->socket = dial(channel->directory);
    if (channel->socket < 0)
        return;
    int memory = channel->fds[RING_FD_MEMORY] = memfd_create("reo-ring", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    channel->fds[RING_FD_REQUESTS] = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    channel->fds[RING_FD_REPLIES] = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    void *ring = MAP_FAILED;
    if (ftruncate(memory, sizeof *channel->ring) == 0 && fcntl(memory, F_ADD_SEALS, F_SEAL_SHRINK) == 0 &&
        send_hello(channel))
        ring = mmap(NULL, sizeof *channel->ring, PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
    if (ring == MAP_FAILED) {
        log_error("reo: cannot share memory with reod: %s\n", strerror(errno));
        close_descriptors(channel);
        return;
    }
    channel->ring = ring;
    channel->request_tail = channel->reply_head = 0;
    for (channel->free_count = 0; channel->free_count < RING_SLOTS; channel->free_count++)
        channel->free_slots[channel->free_count] = RING_SLOTS - 1 - channel->free_count;
    REQUIRE(tgt_event_add(channel->socket, EPOLLIN, on_hangup, channel) == 0);
    REQUIRE(tgt_event_add(channel->fds[RING_FD_REPLIES], EPOLLIN, on_replies, channel) == 0);
    channel_pump(channel);
}

static void set_aside(struct list *waiting, struct list *overdue)
{
    LIST_EACH (struct plugin_request, request, waiting, link)
        if (now - request->queued >= (time_t)(BLOCK_HOLD_MAX / SECOND) || request->aborts) {
            queue_remove(request);
            list_append(overdue, &request->link);
        }
}

/* Ending a command may make tgt queue others, so the overdue ones are first set aside. */
static void expire(struct plugin_channel *channel)
{
    struct list overdue;
    list_init(&overdue);
    if (!channel->ring)
        set_aside(&channel->notices, &overdue);
    LIST_EACH (struct pool_queue, pool, &channel->pools, link)
        set_aside(&pool->enquiries, &overdue);
    LIST_EACH (struct unit, unit, &channel->units, link)
        set_aside(&unit->waiting, &overdue);
    for (struct list *node; (node = list_pop(&overdue));)
        request_finish(CONTAINER_OF(node, struct plugin_request, link),
                       &(struct ring_reply){.status = SCSI_BUSY});
}

static void read_clock(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    now = time.tv_sec;
}

static void on_tick(int fd, int events, void *data)
{
    (void)events;
    struct plugin_channel *channel = data;
    eventfd_t count;
    eventfd_read(fd, &count);
    read_clock();
    if (!channel->ring && !list_empty(&channel->units))
        connect_channel(channel);
    units_sweep(channel);
    aborts_collect(channel);
    expire(channel);
    channel_pump(channel);
}

struct plugin_channel *channel_for(const char *state_dir)
{
    LIST_EACH (struct plugin_channel, channel, &channels, link)
        if (!strcmp(channel->directory, state_dir))
            return channel;
    struct plugin_channel *channel = must_alloc(sizeof *channel);
    channel->directory = strdup(state_dir);
    REQUIRE(channel->directory);
    list_init(&channel->notices);
    list_init(&channel->turns);
    list_init(&channel->pools);
    list_init(&channel->units);
    list_init(&channel->nexuses);
    list_append(&channels, &channel->link);
    int timer = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    REQUIRE(timerfd_settime(timer, 0, &(struct itimerspec){{0, TICK}, {0, TICK}}, NULL) == 0);
    REQUIRE(tgt_event_add(timer, EPOLLIN, on_tick, channel) == 0);
    read_clock();
    connect_channel(channel);
    return channel;
}
