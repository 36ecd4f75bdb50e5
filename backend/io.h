/* Small tools for those who implement a member. */
#pragma once

#include "reo/member.h"

void io_gather(const struct member_io *io, uint8_t *to);
void io_scatter(const struct member_io *io, const uint8_t *from);
/* Runs `done` for every io on the list, with the status that it has. `done` may close the member. */
void io_finish_all(struct list *ios);
