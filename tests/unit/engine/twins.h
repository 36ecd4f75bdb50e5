/*
 * Twins are pages whose first sector ends in its own CRC32C, as a file system's blocks do. They differ in
 * their number, and all have the same CRC32C.
 */
#pragma once

#include "tests/unit/engine/rig.h"

#define PAGES 192 /* of most tests' volume */
#define OLD 9000  /* the number of a twin that has been overwritten */
#define TWIN_UNREADABLE (-1)
#define TWIN_NONE (-2) /* other bytes */

struct spot {
    struct sim_disk *disk;
    unsigned number; /* of that disk */
    uint64_t page;
};

void twin_make(int number, uint8_t page[PAGE_BYTES]);
/* The XOR of two twins. It has the CRC32C of a blank page, and so has any parity of such pages. */
void twin_of_zeros(int number, uint8_t page[PAGE_BYTES]);
int twin_number(const uint8_t page[PAGE_BYTES]);
int twin_try_write(struct rig *rig, const char *volume, uint64_t page, int number);
void twin_write(struct rig *rig, const char *volume, uint64_t page, int number);
int twin_read(struct rig *rig, const char *volume, uint64_t page);
/* A volume whose page i is twin first + i, in place. */
void twins_create(struct rig *rig, const char *volume, int pages, int first);
/* How many of its pages are not so; those that cannot be read are counted apart. */
unsigned twins_wrong(struct rig *rig, const char *volume, int first, unsigned *unreadable);
/* Where the page lies, or with `parity` the first parity page of its row. Members are on the disks of their
 * index. */
struct spot spot_of(struct rig *rig, const char *volume, uint64_t page, bool parity);
/* Writes the twin; its member says that it has, and keeps what it had. The cache is empty afterwards. */
struct spot twin_lose_write(struct rig *rig, const char *volume, uint64_t page, int number);
/* A new pool. Its volume v holds twins from 0 on, but for one page, whose member still has an older one. */
struct spot pool_with_a_lost_write(struct rig *rig, const char *code, unsigned width, int page);
