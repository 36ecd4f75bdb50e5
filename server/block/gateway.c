/* The gateway's life, and its front ends. */
#include "server/block/state.h"

#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

struct gateway *gateway_create(const struct gateway_options *options)
{
    struct gateway *gateway = must_alloc(sizeof *gateway);
    gateway->options = *options;
    gateway->port = 1;
    gateway->generation = 1;
    gateway->secrets = -1;
    gateway->last_session = options->first_session;
    list_init(&gateway->front_ends);
    list_init(&gateway->sites);
    list_init(&gateway->sessions);
    turnstile_init(&gateway->lock, options->sched);
    waitq_init(&gateway->site_back, options->sched);
    return gateway;
}

void gateway_stop(struct gateway *gateway)
{
    gateway->stopping = true;
    LIST_EACH (struct front_end, front, &gateway->front_ends, link) {
        if (front->ops->stop)
            front->ops->stop(front->context);
        list_remove(&front->link);
        free(front);
    }
    turnstile_enter(&gateway->lock);
    for (struct list *node; (node = list_pop(&gateway->sites));)
        site_remove(CONTAINER_OF(node, struct site, link));
    if (gateway->secrets >= 0)
        close(gateway->secrets);
    hosts_free(gateway->hosts, gateway->host_count);
    free(gateway);
}

void gateway_join(struct gateway *gateway, uint16_t port, const struct gateway_cluster *cluster)
{
    REQUIRE(port && list_empty(&gateway->sites));
    gateway->port = port;
    gateway->cluster = *cluster;
}

void gateway_add_front_end(struct gateway *gateway, const struct front_end_ops *ops, void *context)
{
    REQUIRE(list_empty(&gateway->sites));
    struct front_end *front = must_alloc(sizeof *front);
    front->ops = ops;
    front->context = context;
    list_append(&gateway->front_ends, &front->link);
}

bool front_serves(const struct front_end *front, const struct target *target)
{
    return target && front->ops->protocol == target->protocol;
}

bool fronts_speak(const struct gateway *gateway, enum block_protocol protocol)
{
    LIST_EACH (struct front_end, front, &gateway->front_ends, link)
        if (front->ops->protocol == protocol)
            return true;
    return false;
}

void gateway_each_target(struct gateway *gateway, enum block_protocol protocol,
                         void (*visit)(void *argument, const struct target *target), void *argument)
{
    LIST_EACH (struct site, site, &gateway->sites, link)
        LIST_EACH (struct target, target, &site->targets, link)
            if (target->protocol == protocol)
                visit(argument, target);
}

void fronts_note_change(struct gateway *gateway, const struct target *old, const struct target *target)
{
    LIST_EACH (struct front_end, front, &gateway->front_ends, link)
        if (front->ops->target_changed && front_serves(front, old ? old : target))
            front->ops->target_changed(front->context, old, target);
}

void fronts_follow(struct gateway *gateway, bool patient)
{
    LIST_EACH (struct front_end, front, &gateway->front_ends, link)
        if (front->ops->follow_targets)
            front->ops->follow_targets(front->context, patient);
}

void gateway_drop_sessions(struct gateway *gateway)
{
    LIST_EACH (struct front_end, front, &gateway->front_ends, link)
        if (front->ops->drop_sessions)
            front->ops->drop_sessions(front->context);
}

void gateway_lock(struct gateway *gateway)
{
    turnstile_enter(&gateway->lock);
}

void gateway_unlock(struct gateway *gateway)
{
    turnstile_leave(&gateway->lock);
}

void gateway_sessions_were_cut(struct gateway *gateway)
{
    LIST_EACH (struct site, site, &gateway->sites, link)
        LIST_EACH (struct target, target, &site->targets, link)
            numbers_lose_sight(site, target);
}

bool gateway_awaits_pool(const struct gateway *gateway)
{
    return gateway->options.awaits_pool && gateway->options.awaits_pool(gateway->options.context);
}

bool gateway_has_pools(const struct gateway *gateway)
{
    return !list_empty(&gateway->sites);
}

void gateway_event(struct gateway *gateway, const char *format, ...)
{
    char text[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    if (gateway->options.event)
        gateway->options.event(gateway->options.context, text);
}
