/* Tells a service manager that a server is ready, so that `systemctl start` returns when it can be used. */
#pragma once

/* Does nothing unless NOTIFY_SOCKET is set. */
void notify_ready(void);
