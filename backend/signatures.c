#include "backend/signatures.h"

#include <blkid/blkid.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* ZFS has the most: one in each of 128 slots of four labels. */
#define SIGNATURES_MAX 1024

int signatures_refuse(int fd, struct error *err)
{
    blkid_probe probe = blkid_new_probe();
    const char *type = "unknown";
    int status = 0;
    REQUIRE(probe);
    blkid_probe_enable_partitions(probe, 1);
    int result = blkid_probe_set_device(probe, fd, 0, 0) ? -1 : blkid_do_safeprobe(probe);
    if (result == 0 && blkid_probe_lookup_value(probe, "TYPE", &type, NULL) == 0)
        status = error_set(err, EPERM, "holds a file system or other data (%s)", type);
    else if (result == 0 && blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL) == 0)
        status = error_set(err, EPERM, "holds a partition table (%s)", type);
    else if (result == -2)
        status = error_set(err, EPERM, "holds the signatures of more than one file system");
    else if (result < 0)
        status = error_set(err, EPERM, "cannot be read to see whether it holds a file system");
    if (status)
        error_next(err, "to destroy what it holds, repeat with --force");
    blkid_free_probe(probe);
    return status;
}

/* Also those with a bad checksum, and a GPT that has only its backup left: repair tools bring both back. */
static blkid_probe probe_for_all(int fd)
{
    blkid_probe probe = blkid_new_probe();
    REQUIRE(probe);
    blkid_probe_enable_superblocks(probe, 1);
    blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_TYPE | BLKID_SUBLKS_BADCSUM);
    blkid_probe_enable_partitions(probe, 1);
    blkid_probe_set_partitions_flags(probe, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
    if (blkid_probe_set_device(probe, fd, 0, 0) == 0)
        return probe;
    blkid_free_probe(probe);
    return NULL;
}

/* A sector that cannot be read ends the search, as it ends that of every other program. */
int signatures_wipe(int fd, struct error *err)
{
    blkid_probe probe = probe_for_all(fd);
    bool had_partitions = false;
    int status = probe ? 0 : EIO;
    for (unsigned found = 0; !status && blkid_do_probe(probe) == 0; found++) {
        had_partitions |= blkid_probe_has_value(probe, "PTTYPE");
        if (found == SIGNATURES_MAX || blkid_do_wipe(probe, 0) != 0)
            status = EIO;
    }
    blkid_free_probe(probe);
    if (!status && fsync(fd) != 0)
        status = EIO;
    if (had_partitions) /* the kernel would go on offering them; only root can make it look again */
        ioctl(fd, BLKRRPART);
    return status ? error_set(err, status, "its old signatures cannot be erased") : 0;
}
