/* reod's config file: any bytes give a whole configuration, or a message. */
#include "server/reod/config.h"

#include <sys/mman.h>
#include <unistd.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char option[48];
    int fd = memfd_create("config", MFD_CLOEXEC);
    REQUIRE(write(fd, data, size) == (ssize_t)size);
    snprintf(option, sizeof option, "--config=/proc/self/fd/%d", fd);
    struct config config;
    struct error err = {0};
    if (config_read((char *[]){option, NULL}, &config, &err))
        REQUIRE(err.message[0]);
    else
        REQUIRE(*config.api && config.portal_count && config.cache_bytes >= CACHE_BYTES_MIN);
    config_free(&config);
    close(fd);
    return 0;
}
