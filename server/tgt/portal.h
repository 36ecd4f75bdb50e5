/* The addresses that initiators connect to. */
#pragma once

#include "server/block/access.h"

#include <netinet/in.h>

struct portal {
    struct sockaddr_in6 address; /* large enough for either family */
    socklen_t length;
    char host[ADDRESS_BYTES]; /* numeric, in brackets if it is IPv6 */
    char text[ADDRESS_BYTES];
    unsigned port;
    bool wildcard;
    bool open;   /* the running tgtd has its socket */
    int failure; /* why it does not listen although it should */
};

int portal_parse(const char *text, struct portal *portal, struct error *err);
/* Checks that it can be listened on, and picks the port if that is 0. */
int portal_probe(struct portal *portal, struct error *err);
