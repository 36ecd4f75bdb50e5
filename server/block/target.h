/*
 * A target: exports that share a protocol, a name and access rules. One of NBD has a single export, number 1,
 * and only address rules. Outside server/block/ it is only to be read.
 */
#pragma once

#include "reo/base/list.h"
#include "server/block/access.h"

#define TARGET_LUN_MAX 1023 /* numbers start at 1 */
#define TARGET_LUN_PLAIN_MAX 255
#define TARGET_LUN_FLAT 0x4000 /* is added to a higher number in its address, and so in its URL */
#define URL_BYTES 640

struct export
{
    unsigned number;
    uint64_t volume_id;
    bool read_only;
    struct block_unit *unit; /* NULL in a mirror, and if it could not be opened */
    uint32_t block_bytes;    /* 0 in a mirror, until the owner has answered a request */
};

struct target {
    struct list link;
    struct site *site;
    uint64_t id; /* of its record */
    enum block_protocol protocol;
    char name[NAME_BYTES];
    char iqn[IQN_BYTES]; /* what initiators ask for. In NBD that is "POOL/VOL[@SNAP]", as of the export */
    struct access_rules access;
    struct export *exports; /* in order of number */
    size_t export_count;
    uint64_t unseen_until; /* its sessions were cut, and initiators may be on their way back */
};

const uint8_t *target_pool_id(const struct target *target);
const char *target_pool_name(const struct target *target);
