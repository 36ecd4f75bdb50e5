/* The codes that a history may use. */
#include "tests/sim/world.h"

#include "reo/code/draft.h"

#include <stdio.h>

static const struct {
    const char *name;
    unsigned narrowest, widest;
} families[FAMILIES] = {
    {"raid0", 1, 4},  {"mirror", 2, 3},  {"raid10", 4, 6}, {"raid4", 3, 5},    {"raid5", 3, 6},
    {"rdp", 4, 7},    {"evenodd", 4, 7}, {"xcode", 4, 7},  {"evenodd3", 5, 7}, {"weaver3", 6, 8},
    {"cauchy", 3, 7}, {"raid51", 6, 8},  {"random", 3, 7},
};

const char *family_name(unsigned family)
{
    return families[family].name;
}

/* What a user's file may hold: parity on any pages, over any elements, earlier parity included. */
static struct code *random_code(const struct world *world, unsigned width, struct error *err)
{
    struct code_draft *draft = must_alloc(sizeof *draft);
    text_copy(draft->name, sizeof draft->name, "random");
    draft->width = draft->rotated = width;
    draft->height = 1 + below(world, 3);
    draft->page_elements = 1u << below(world, 3);
    draft->shift = (int)below(world, 3) - 1;
    unsigned parts = draft->page_elements, elements = width * draft->height * parts;
    struct page_set parity = {0};
    for (unsigned page = 1; page < width * draft->height; page++) {
        if (one_in(world, 2))
            page_set_add(&parity, page);
    }
    for (unsigned element = 0; element < elements; element++) {
        for (unsigned term = 0; term < elements && page_set_has(&parity, element / parts); term++) {
            if (page_set_has(&parity, term / parts) ? term < element && one_in(world, 8) : one_in(world, 2))
                draft_add(draft, element, term);
        }
    }
    struct code *code = NULL;
    if (!code_make(draft, &code, err) && (code->tolerance > 3 || (!code->tolerance && !one_in(world, 8)))) {
        code_free(code);
        code = NULL;
    }
    free(draft);
    return code;
}

struct code *family_code(const struct world *world, unsigned family)
{
    struct error err;
    for (unsigned tries = 0; tries < 1000; tries++) {
        unsigned narrowest = families[family].narrowest;
        unsigned width = narrowest + below(world, families[family].widest - narrowest + 1);
        unsigned parities = 1 + below(world, 3);
        char name[CODE_NAME_BYTES];
        text_copy(name, sizeof name, families[family].name);
        if (!strcmp(name, "cauchy"))
            snprintf(name, sizeof name, "cauchy:%u+%u", width - parities, parities);
        else if (!strcmp(name, "mirror"))
            snprintf(name, sizeof name, "mirror:%u", width);
        enum code_rotation rotation = one_in(world, 3) ? below(world, ROTATE_NONE + 1) : ROTATE_DEFAULT;
        struct code *code;
        /* Not every code has every width. */
        if (!strcmp(name, "random") ? !!(code = random_code(world, width, &err))
                                    : !code_builtin(name, width, rotation, &code, &err))
            return code;
    }
    violation(world, "no width suits %s: %s", families[family].name, err.message);
}
