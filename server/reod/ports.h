/* Listening addresses. Port 0 stands for a free port, which the state directory remembers. */
#pragma once

#include "server/reod/state.h"

#define HOST_PORT_BYTES 320

struct listening {
    int socket;
    bool loopback;
    char address[HOST_PORT_BYTES];   /* as it was given, with the port that it got */
    char reachable[HOST_PORT_BYTES]; /* the same, with loopback in place of a wildcard */
};

/* Waits. `use` names the option, and `index` tells apart its repeats. */
int port_listen(struct state *state, const char *use, unsigned index, const char *address,
                struct listening *listening, struct error *err);
/* Whether it ends in ":0". */
bool port_is_open_choice(const char *address);
