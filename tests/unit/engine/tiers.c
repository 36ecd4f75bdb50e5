#include "tests/unit/engine/tiers.h"

#include "tests/sim/audit.h"

void create_tiered_pool(struct rig *rig, const char *code, unsigned width, unsigned fast)
{
    rig->fast_count = fast;
    OK(try_create_pool(rig, code, width, width + fast, 0));
}

int try_add_class(struct rig *rig, const char *name, const char *code_name, unsigned width, bool fast)
{
    struct code *code = builtin(rig, code_name, width);
    struct layout_preview preview;
    int status = class_create(rig->pool, &(struct class_spec){.name = name, .code = code, .fast = fast},
                              &preview, &rig->err);
    code_free(code);
    return status;
}

void add_class(struct rig *rig, const char *name, const char *code, unsigned width, bool fast)
{
    OK(try_add_class(rig, name, code, width, fast));
}

struct class_status class_of(struct rig *rig, const char *name)
{
    struct class_status classes[POOL_CLASSES_MAX];
    unsigned count = pool_classes(rig->pool, classes), at = 0;
    while (at < count && strcmp(classes[at].name, name) != 0)
        at++;
    MUST(at < count);
    return classes[at];
}

int try_set_class(struct rig *rig, const struct lun *lun, const char *class)
{
    return volume_set(volume_of(rig, lun), &(struct setting){"class", class}, 1, &rig->err);
}

struct lun *create_full_lun_in(struct rig *rig, const char *class, const char *name, uint64_t bytes)
{
    struct lun *lun = create_lun(rig, name, bytes);
    OK(try_set_class(rig, lun, class));
    fill(rig, lun, 0, bytes);
    settle(rig);
    return lun;
}

uint64_t bytes_in(struct rig *rig, const struct lun *lun, const char *class)
{
    struct class_share shares[POOL_CLASSES_MAX];
    size_t count;
    OK(volume_class_shares(volume_of(rig, lun), NEVER, shares, &count, &rig->err));
    while (count && strcmp(shares[count - 1].name, class) != 0)
        count--;
    return count ? shares[count - 1].bytes : 0;
}

int try_remove_member(struct rig *rig, unsigned disk)
{
    struct migration_spec spec = {.code = status_of(rig).code, .remove = BIT(member_on(rig, disk).index)};
    struct layout_preview preview;
    uint64_t job;
    return pool_migrate(rig->pool, &spec, &preview, &job, &rig->err);
}

void lose(struct rig *rig, uint64_t disks)
{
    BITS_EACH (disk, disks)
        OK(member_pull(rig->pool, member_on(rig, disk).index, true, &rig->err));
}

void audit(struct rig *rig)
{
    OK(audit_maps(rig->pool, &rig->err));
}
