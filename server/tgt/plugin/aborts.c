/*
 * Aborts and resets that wait for our commands.
 *
 * tgt answers one when the commands that it covers have ended, but a command remembers only the latest. An
 * earlier one then waits for ever, and keeps its session, and that its target. So we take each from its
 * commands before the next can come, and count it down ourselves.
 */
#include "server/tgt/plugin/plugin.h"

struct abort {
    struct abort *next;
    struct tgt_management *management;
    struct tgt_driver *driver;
};

/* As tgt does it. A task that has ended is one that ABORT TASK no longer finds. */
static void count_down(struct tgt_driver *driver, struct tgt_management *management)
{
    if (--management->commands)
        return;
    management->result = management->function == TGT_ABORT_TASK ? -EEXIST : 0;
    driver->management_done(management);
    free(management);
}

/* A command that we have finished only waits for its reply to be sent, which goes first. */
static void take_over(struct tgt_command *command)
{
    struct abort taken = {.management = command->management, .driver = tgt_drivers[command->target->driver]};
    command->management = NULL;
    if (!command->request) {
        count_down(taken.driver, taken.management);
        return;
    }
    taken.next = command->request->aborts;
    command->request->aborts = must_alloc(sizeof taken);
    *command->request->aborts = taken;
}

void aborts_collect(struct plugin_channel *channel)
{
    LIST_EACH (struct nexus, nexus, &channel->nexuses, link) {
        struct tgt_nexus *session = it_nexus_lookup(nexus->tid, nexus->id);
        if (!session)
            continue;
        LIST_EACH (struct tgt_command, command, &session->commands, nexus_link)
            if (command->management && unit_is_ours(command->lu))
                take_over(command);
    }
}

void aborts_release(struct plugin_request *request)
{
    for (struct abort *taken; (taken = request->aborts);) {
        request->aborts = taken->next;
        count_down(taken->driver, taken->management);
        free(taken);
    }
}
