#include "tests/sim/audit.h"
#include "tests/sim/world.h"

void verify_maps(struct process *process)
{
    struct error err = {0};
    int status = alive(process) ? audit_maps(process->pool, &err) : ESHUTDOWN;
    if (status == EBADMSG)
        violation(process->world, "%s", err.message);
    if (!status)
        reached("sim: maps audited");
}
