/* Which disks of this machine could become members. It takes no lock and writes nothing. */
#include "server/reod/entry.h"

#include "backend/sysfs.h"
#include "proto/loop/workers.h"

#include <sys/stat.h>

struct disk_description {
    const char *location;
    char model[MEMBER_NAME_BYTES];
    bool rotational;
};

static void describe(void *argument)
{
    struct disk_description *description = argument;
    struct stat file;
    if (stat(description->location, &file) != 0 || !S_ISBLK(file.st_mode))
        return;
    struct sysfs_device device = sysfs_find(file.st_rdev);
    sysfs_read(device.whole_disk, "device/model", 0, description->model, sizeof description->model);
    description->rotational = sysfs_number(device.whole_disk, "queue/rotational");
}

/* Why it is not free, or NULL. */
static json_t *find_use(struct registry *registry, const struct sighting *sighting)
{
    if (!sighting->status || sighting->claimed)
        return json_format("a member of pool %s", sighting->identity.pool_name);
    struct member_options options = {.access = ACCESS_PEEK, .require_blank = true, .hasty = true};
    struct member *member;
    struct error err = sighting->err;
    if (!sighting->blank || backend_open(registry->backend, sighting->location, &options, &member, &err) != 0)
        return json_text(without_location(sighting->location, err.message));
    member_close(member);
    return NULL;
}

static void add_disk(json_t *disks, struct registry *registry, const struct sighting *sighting)
{
    struct disk_description description = {.location = sighting->location};
    workers_run_alone(registry->loop->events, registry->loop->sched, describe, &description);
    json_t *use = find_use(registry, sighting), *disk = append_object(disks);
    set_text(disk, "location", sighting->location);
    set_number(disk, "size_bytes", sighting->size_bytes);
    set_text(disk, "model", description.model);
    set_text(disk, "serial", sighting->serial);
    set_flag(disk, "rotational", description.rotational);
    set_flag(disk, "free", !use);
    json_object_set_new(disk, "used_by", use ? use : json_text(""));
}

int registry_disks(void *context, const char *directory, json_t **disks, struct error *err)
{
    struct search search = search_begin(context);
    search.hasty = true;
    int status = search_directory(&search, directory ? directory : "/dev", NULL, err);
    *disks = status ? NULL : json_array();
    for (size_t i = 0; !status && i < search.count; i++)
        if (search.sightings[i].size_bytes >= POOL_MEMBER_BYTES_MIN)
            add_disk(*disks, context, &search.sightings[i]);
    search_free(&search);
    return status;
}
