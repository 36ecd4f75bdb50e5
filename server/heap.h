#pragma once

/* For a server's start. Buffers of I/O are then used again, instead of going back to the kernel each time. */
void heap_keep_buffers(void);
