/* A gateway that is alone keeps the places of its pools in files. */
#pragma once

#include "server/place.h"
#include "server/reod/state.h"

struct place_store place_files(struct state *state);
/* Calls `each` for every pool in the state directory. A file that cannot be read gives `problem` and a name.
 */
void place_files_load(struct state *state,
                      void (*each)(void *argument, const struct pool_place *place,
                                   const struct error *problem),
                      void *argument);
