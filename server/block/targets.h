/*
 * Targets and exports. A target belongs to a pool and holds one or many LUNs and the access rules. A volume
 * or snapshot is exported at most once in each protocol. Every change is durable in the pool when it returns.
 */
#pragma once

#include "server/block/counters.h"
#include "server/block/gateway.h"
#include "server/block/target.h"

struct export_request {
    const char *target; /* NULL: a new target named after the volume. Made if it does not exist */
    unsigned lun;       /* 0: the one that it had, or else one that no initiator takes for another volume */
    bool force;         /* give it `lun` even if one may */
    bool read_only;     /* always so for a snapshot */
    struct access_change access;
    enum block_protocol protocol; /* NBD takes only `read_only` and address rules */
};

/*
 * Waits. A new target needs an access rule. Rules given for a target that holds other LUNs must equal those
 * it has. Exporting again in the same way succeeds; in another way it is EEXIST. But since
 * target_set knows only iSCSI, an NBD export takes new rules in this way.
 */
int export_create(struct gateway *gateway, struct volume *volume, const struct export_request *request,
                  struct error *err);
/*
 * Waits. ENOENT if it is not exported; EBUSY, naming the initiators, while any is connected, unless forced.
 * A target goes with its last LUN.
 */
int export_remove(struct gateway *gateway, struct volume *volume, enum block_protocol protocol, bool force,
                  struct error *err);

struct export_info {
    enum block_protocol protocol;
    uint64_t volume_id;
    char target[NAME_BYTES], iqn[IQN_BYTES];
    unsigned lun;
    bool read_only;
    struct unit_counters counters;
};

/* False if the volume is not exported. */
bool export_find(struct gateway *gateway, struct volume *volume, enum block_protocol protocol,
                 struct export_info *info);
/*
 * Where initiators find it. `local_host` (may be NULL) is the address at which the client reached this
 * machine: it picks among the addresses that are listened on, and stands in for a wildcard. Returns `url`.
 */
const char *export_url(const struct gateway *gateway, const struct export_info *info, const char *local_host,
                       char url[URL_BYTES]);

/* The access rules of the volume's export, or NULL. Valid until the next wait. */
const struct access_rules *export_rules(struct gateway *gateway, struct volume *volume,
                                        enum block_protocol protocol);

struct target_info {
    char pool[NAME_BYTES], name[NAME_BYTES], iqn[IQN_BYTES];
    char allow[TARGET_RULES_MAX][ADDRESS_BYTES], initiators[TARGET_RULES_MAX][IQN_BYTES];
    size_t allow_count, initiator_count;
    const struct rules *host_names;
    char chap_user[CHAP_USER_BYTES]; /* empty without CHAP */
    bool secret_missing;             /* closed until target_set gives the secret */
    const struct export_info *luns;  /* in order of LUN */
    size_t lun_count;
};

/* Calls `each` (which must not wait or keep the pointer) for the pool's iSCSI targets. */
void target_each(struct gateway *gateway, struct pool *pool,
                 void (*each)(void *argument, const struct target_info *target), void *argument);
/* Waits. At least one rule must remain. Sessions that the new address or name rules forbid are dropped. */
int target_set(struct gateway *gateway, struct pool *pool, const char *name,
               const struct access_change *change, struct error *err);
/* Call it before destroying the pool, while it is attached: deletes its CHAP secrets. */
void target_forget_secrets(struct gateway *gateway, struct pool *pool);
