/* Changes to the pool's settings. */
#include "tests/sim/world.h"

static void set_any(struct process *process, const struct setting *choices, size_t count)
{
    const struct setting *setting = &choices[below(process->world, count)];
    struct error err;
    note(process->world, "set %s=%s", setting->key, setting->value);
    int status = pool_set(process->pool, setting, 1, &err);
    if (!strncmp(setting->key, "spp", 3) &&
        (status == EINVAL || status == ENOTSUP)) /* not every code can have it */
        note(process->world, "refused: %s", err.message);
    else
        request_ended(process, "pool_set", status, &err);
}

void set_one(struct process *process, const char *key, const char *value)
{
    set_any(process, &(struct setting){key, value}, 1);
}

void change_setting(struct process *process)
{
    static const struct setting settings[] = {
        {"rebuild-order", "sequential"},
        {"rebuild-order", "popular"},
        {"rebuild-delay", "1s"},
        {"optimizer-window", "0"},
        {"rebuild-max", "8M"},
        {"migrate-max", "8M"},
        {"scrub-max", "8M"},
        {"optimizer", "gradient"},
        {"optimizer", "baseline"},
        {"optimizer-objective", "xor"},
        {"fair-share", "off"},
        {"remap", "off"},
        {"remap", "on"},
        {"fold", "on"},
        {"clean-reserve", "100"},
        {"trim", "off"},
    };
    set_any(process, settings, COUNT_OF(settings));
}

/* With a reserve of all its free room, a nearly empty pool fills gaps and cleans as a crowded one does. */
void choose_placement(struct process *process)
{
    if (one_in(process->world, 4))
        set_one(process, "remap", "off");
    if (one_in(process->world, 3))
        set_one(process, "clean-reserve", one_in(process->world, 2) ? "100" : "98");
    if (one_in(process->world, 3))
        set_one(process, "fold", "on");
}

void change_partial_parity(struct process *process)
{
    static const struct setting amounts[] = {
        {"spp", "half"}, {"spp", "half"}, {"spp", "third"}, {"spp", "fourth"}, {"spp", "off"},
    };
    static const struct setting styles[] = {
        {"spp-coverage", "vertical"}, {"spp-coverage", "diagonal"}, {"spp-update", "idle"},
        {"spp-update", "sync"},       {"spp-level", "cold"},        {"spp-level", "free-space"},
    };
    while (alive(process) && one_in(process->world, 2))
        set_any(process, styles, COUNT_OF(styles));
    if (alive(process))
        set_any(process, amounts, COUNT_OF(amounts));
}
