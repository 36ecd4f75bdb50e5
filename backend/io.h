/* Small tools for those who implement or call a member. */
#pragma once

#include "reo/base/fiber.h"
#include "reo/member.h"

void io_gather(const struct member_io *io, uint8_t *to);
void io_scatter(const struct member_io *io, const uint8_t *from);
/* Runs `done` for every io on the list, with the status that it has. `done` may close the member. */
void io_finish_all(struct list *ios);
/* Waits for one I/O on one buffer, and returns its status. */
int io_perform(struct sched *sched, struct member *member, enum member_op op, uint64_t offset, void *buffer,
               size_t length);
