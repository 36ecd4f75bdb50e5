/* Who is connected to the private tgtd. It is asked each time, so a logout counts at once. */
#include "mgmt/common/text.h"
#include "server/tgt/state.h"

#define LIST_PATIENCE (5 * SECOND) /* status waits for the list */

static const char *after(const char *line, const char *label)
{
    line += strspn(line, " ");
    return strncmp(line, label, strlen(label)) ? NULL : line + strlen(label);
}

int connections_list(struct iscsi_service *iscsi, int tid, struct tgtd_connection **connections,
                     size_t *count)
{
    char *shown = NULL;
    struct tgtd_connection next = {0};
    int code = tgtd_admin(
        &iscsi->tgtd,
        (struct admin){ADMIN_CONNECTION, ADMIN_SHOW, tid, .reply = &shown, .patience = LIST_PATIENCE}, "%s",
        "");
    *connections = NULL;
    *count = 0;
    for (char *rest = shown, *line; (line = strsep(&rest, "\n"));) {
        const char *value;
        if ((value = after(line, "Session: "))) {
            next.session = strtoull(value, NULL, 10);
        } else if ((value = after(line, "Connection: "))) {
            next.id = strtoul(value, NULL, 10);
        } else if ((value = after(line, "Initiator: "))) {
            text_copy(next.initiator, sizeof next.initiator, value);
        } else if ((value = after(line, "IP Address: "))) {
            text_copy(next.address, min_u64(sizeof next.address, strcspn(value, "%") + 1), value);
            text_make_printable(next.initiator);
            text_make_printable(next.address);
            *connections = must_realloc(*connections, (*count + 1) * sizeof next);
            (*connections)[(*count)++] = next;
        }
    }
    free(shown);
    return code;
}

int connections_visit(void *context, const struct target *target, login_visitor *visit, void *argument,
                      struct error *err)
{
    struct iscsi_service *iscsi = context;
    const struct presence *presence = presence_of(iscsi, target);
    struct tgtd_connection *connections = NULL;
    size_t count = 0;
    int code = presence && presence->steps ? connections_list(iscsi, presence->tid, &connections, &count) : 0;
    for (size_t i = 0; i < count; i++) {
        const struct tgtd_connection *connection = &connections[i];
        struct listed_login login = {connection->initiator, connection->address, connection->session,
                                     links_find_session(iscsi, connection->session)};
        visit(argument, &login);
    }
    free(connections);
    if (!code)
        return 0;
    error_format(err, EAGAIN, "cannot tell who is connected, because tgtd is restarting or does not answer");
    error_next(err, "try again in a moment");
    return EAGAIN;
}
