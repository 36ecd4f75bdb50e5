/* Keeps tgtd listening on every portal that can be had. One that cannot does not stop the others. */
#include "server/tgt/state.h"

/* The tgtd of a reod that was just killed may need a moment to let go of its ports. */
#define PORT_TRIES 20
#define PORT_INTERVAL (50 * MILLISECOND)

static int probe_patiently(struct iscsi_service *iscsi, struct portal *portal, struct error *err)
{
    int code = portal_probe(portal, err);
    for (int tries = 0; code == EADDRINUSE && tries < PORT_TRIES; tries++) {
        fiber_sleep(iscsi->options.sched, PORT_INTERVAL);
        code = portal_probe(portal, err);
    }
    return code;
}

int portals_check(struct iscsi_service *iscsi, struct error *err)
{
    int failure = 0;
    for (unsigned i = 0; i < iscsi->options.portal_count; i++) {
        struct error why;
        iscsi->portals[i].open = false;
        int code = probe_patiently(iscsi, &iscsi->portals[i], &why);
        if (code && code != EADDRNOTAVAIL && !failure) {
            failure = code;
            if (err)
                *err = why;
        }
    }
    return failure;
}

static int open_portal(struct iscsi_service *iscsi, struct portal *portal)
{
    int code = portal_probe(portal, NULL);
    if (!code)
        code = tgtd_admin(&iscsi->tgtd, (struct admin){ADMIN_PORTAL, .op = ADMIN_NEW}, "portal=%s",
                          portal->text);
    portal->open = !code;
    return code;
}

/* A socket outlasts its address, and works again when that returns. */
static int check_address(const struct portal *portal)
{
    struct portal any_port = *portal;
    any_port.address.sin6_port = 0;
    return portal_probe(&any_port, NULL) == EADDRNOTAVAIL ? EADDRNOTAVAIL : 0;
}

void portals_sync(struct iscsi_service *iscsi)
{
    for (unsigned i = 0; iscsi->serving && i < iscsi->options.portal_count; i++) {
        struct portal *portal = &iscsi->portals[i];
        int code = portal->open ? check_address(portal) : open_portal(iscsi, portal);
        if (code == EPIPE) /* a tgtd that has died is started again */
            return;
        if (code && !portal->failure)
            gateway_event(iscsi->gateway, "iSCSI portal %s is not listening: %s", portal->text,
                          strerror(code));
        else if (!code && portal->failure)
            gateway_event(iscsi->gateway, "iSCSI portal %s is listening", portal->text);
        portal->failure = code;
    }
}
