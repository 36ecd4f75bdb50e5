/* Something that keeps exports from being served, for status. */
#pragma once

#include "mgmt/problems.h"
#include "reo/host.h"

struct gateway_problem {
    char pool[NAME_BYTES]; /* empty if it concerns the whole gateway */
    enum problem_kind kind;
    char subject[NAME_BYTES];
    char text[512], next[256];
};
