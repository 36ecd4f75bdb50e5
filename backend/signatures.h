/* The marks by which other programs know a disk as theirs. It blocks, and `fd` must not have O_DIRECT. */
#pragma once

#include "reo/base/base.h"

/* EPERM, naming it, if libblkid finds one. */
int signatures_refuse(int fd, struct error *err);
/* Erases the few bytes of each that libblkid goes by, as wipefs does, and syncs. */
int signatures_wipe(int fd, struct error *err);
