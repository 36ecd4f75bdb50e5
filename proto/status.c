#include "proto/rpc.h"

/* The numbers behind errno differ between architectures. */
static const int errno_values[] = {
    [WIRE__STATUS__OK] = 0,
    [WIRE__STATUS__FAILED] = EREMOTEIO,
    [WIRE__STATUS__UNSUPPORTED] = ENOTSUP,
    [WIRE__STATUS__INVALID] = EINVAL,
    [WIRE__STATUS__NOT_FOUND] = ENOENT,
    [WIRE__STATUS__DENIED] = EACCES,
    [WIRE__STATUS__BUSY] = EBUSY,
    [WIRE__STATUS__NOT_BLANK] = EPERM,
    [WIRE__STATUS__FENCED] = ESTALE,
    [WIRE__STATUS__MEDIUM] = EIO,
    [WIRE__STATUS__GONE] = ENODEV,
    [WIRE__STATUS__TIMED_OUT] = ETIMEDOUT,
    [WIRE__STATUS__READ_ONLY] = EROFS,
    [WIRE__STATUS__NO_SPACE] = ENOSPC,
    [WIRE__STATUS__NOT_OWNER] = EREMOTE,
};

Wire__Status status_to_wire(int status)
{
    for (size_t i = 0; i < COUNT_OF(errno_values); i++)
        if (errno_values[i] == status)
            return (Wire__Status)i;
    return WIRE__STATUS__FAILED;
}

int status_from_wire(Wire__Status status)
{
    return (unsigned)status < COUNT_OF(errno_values) ? errno_values[status] : EREMOTEIO;
}
