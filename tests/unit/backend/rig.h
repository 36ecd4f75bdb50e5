/* A loop, a backend and a scratch folder for one test. */
#pragma once

#include "backend/backend.h"
#include "backend/io.h"
#include "proto/loop/loop.h"
#include "tests/unit/unit.h"

#include <stdatomic.h>

#define DISK_BYTES (8 * MIB)
#define PATH_BYTES 256
#define RIG_DEADLINE (400 * MILLISECOND)

/* CUnit's fatal assertions jump out of the test, which a fiber cannot survive. */
#define NEED REQUIRE

struct rig {
    struct event_loop loop;
    struct sched *sched;
    struct backend *backend;
    char folder[PATH_BYTES];
    struct error err;
};

/* While it is set, no file system promises direct I/O. */
extern atomic_bool direct_io_is_hidden;

/* Runs `body` in a fiber, with a fresh folder under `parent`. */
void rig_run(const char *parent, struct backend_options options, void (*body)(struct rig *));
/* Runs it through io_uring, on threads, on tmpfs, and without direct I/O. */
void rig_run_every_way(void (*body)(struct rig *));
/* Makes a sparse disk file in the rig's folder. Returns `path`. */
const char *rig_disk(struct rig *rig, const char *name, char path[PATH_BYTES]);
void put_at(const char *path, off_t offset, const char *bytes, size_t length);
/* Gives the file a signature that libblkid knows. */
void rig_make_swap(const char *path);
struct member *rig_open(struct rig *rig, const char *location, struct member_options options);
/* Whether opening fails with `status`, and with `words` in the message. */
bool rig_refuses(struct rig *rig, const char *location, struct member_options options, int status,
                 const char *words);
/* Both work on one page that is filled with one byte. The read gives -1 for a page that is not. */
int rig_write(struct rig *rig, struct member *member, uint64_t page, uint8_t fill);
int rig_read(struct rig *rig, struct member *member, uint64_t page, uint8_t fill);
int rig_sync(struct rig *rig, struct member *member);
/* Many scattered, misaligned writes at once, read back and compared. */
void rig_exercise(struct rig *rig, struct member *member);
