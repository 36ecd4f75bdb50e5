/* The protocol of sd_notify(3) is one datagram, which does not justify requiring libsystemd everywhere. */
#include "server/notify.h"

#include "reo/base/base.h"

#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

void notify_ready(void)
{
    static const char message[] = "READY=1";
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (!path || strlen(path) >= sizeof address.sun_path)
        return;
    text_copy(address.sun_path, sizeof address.sun_path, path);
    if (*path == '@') /* an abstract name */
        address.sun_path[0] = 0;
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return;
    (void)sendto(fd, message, strlen(message), 0, (struct sockaddr *)&address,
                 offsetof(struct sockaddr_un, sun_path) + strlen(path));
    close(fd);
}
