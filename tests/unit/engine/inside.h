/* For tests that reach into the parts of a store, or keep its work from going on. */
#pragma once

#include "reo/exec/exec.h"
#include "reo/store/log/state.h"
#include "reo/store/members/state.h"
#include "reo/store/tree/state.h"

/* Has a fiber of its own take the lock, so that the test may go on to call what takes earlier ones. */
struct blockade *blockade_begin(struct lock *lock);
struct blockade *blockade_of_band(struct exec *exec, uint64_t band);
/* The lock is released when the test next waits. */
void blockade_end(struct blockade *blockade);
