/* reod's parts, started and stopped in order. */
#pragma once

#include "server/reod/config.h"

/* Runs until SIGTERM or SIGINT. Returns the exit status. */
int server_run(const struct config *config);
