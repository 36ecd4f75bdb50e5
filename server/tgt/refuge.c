#include "server/tgt/refuge.h"

#include "server/tgt/ring.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define FILES_NEEDED 3 /* the ring's socket, and tgtd's with its lock */
#define PATH_BYTES 64

static bool has_room(int directory)
{
    bool room = true;
    char names[FILES_NEEDED][16];
    for (int i = 0; i < FILES_NEEDED; i++) {
        snprintf(names[i], sizeof names[i], "trial.%d", i);
        if (mknodat(directory, names[i], S_IFREG | 0600, 0) != 0 && (errno == ENOSPC || errno == EDQUOT))
            room = false;
    }
    for (int i = 0; i < FILES_NEEDED; i++)
        unlinkat(directory, names[i], 0);
    return room;
}

/* Its name follows from the state directory, so that one which a crash has left is used again. */
static const char *refuge_path(const char *state_dir, char path[PATH_BYTES])
{
    struct stat facts = {0};
    stat(state_dir, &facts);
    snprintf(path, PATH_BYTES, "/dev/shm/reo-%llx-%llx", (unsigned long long)facts.st_dev,
             (unsigned long long)facts.st_ino);
    return path;
}

/* Anyone can make that name, so it counts only as a directory that is ours alone. Gives -1 otherwise. */
static int open_own(const char *path)
{
    struct stat facts;
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0 || (fstat(fd, &facts) == 0 && facts.st_uid == geteuid() && !(facts.st_mode & 077)))
        return fd;
    close(fd);
    return -1;
}

bool refuge_take(const char *state_dir, int directory)
{
    char path[PATH_BYTES];
    if (has_room(directory))
        return false;
    mkdir(refuge_path(state_dir, path), 0700);
    int refuge = open_own(path);
    if (refuge < 0)
        return false;
    mkdirat(refuge, RING_DIRECTORY, 0700);
    int inner = openat(refuge, RING_DIRECTORY, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    close(refuge);
    if (inner < 0)
        return false;
    bool taken = dup3(inner, directory, O_CLOEXEC) >= 0;
    close(inner);
    return taken;
}

void refuge_remove(const char *state_dir)
{
    char path[PATH_BYTES], name[sizeof RING_DIRECTORY + sizeof(struct dirent)];
    struct dirent **files = NULL;
    int refuge = open_own(refuge_path(state_dir, path));
    if (refuge < 0)
        return;
    for (int i = scandirat(refuge, RING_DIRECTORY, &files, NULL, NULL); i-- > 0; free(files[i])) {
        snprintf(name, sizeof name, RING_DIRECTORY "/%s", files[i]->d_name);
        unlinkat(refuge, name, 0);
    }
    free(files);
    unlinkat(refuge, RING_DIRECTORY, AT_REMOVEDIR);
    close(refuge);
    rmdir(path);
}
