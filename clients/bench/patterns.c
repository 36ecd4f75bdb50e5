#include "clients/bench/patterns.h"

#include <strings.h>

const struct pattern patterns[] = {
    {"ws", "write stream: sequential 64 KiB writes", true, false, 100, 8, {{100, 64 * KIB}}},
    {"rs", "read stream: sequential 64 KiB reads", true, false, 0, 8, {{100, 64 * KIB}}},
    {"oltp", "random 4 KiB, 33% writes", false, false, 33, 32, {{100, 4 * KIB}}},
    {"fs",
     "file server: random 4 to 64 KiB, 20% writes",
     false,
     false,
     20,
     32,
     {{80, 4 * KIB}, {2, 8 * KIB}, {4, 16 * KIB}, {4, 32 * KIB}, {10, 64 * KIB}}},
    {"web",
     "web server: random reads of 4 to 512 KiB",
     false,
     false,
     0,
     32,
     {{68, 4 * KIB},
      {15, 8 * KIB},
      {2, 16 * KIB},
      {6, 32 * KIB},
      {7, 64 * KIB},
      {1, 128 * KIB},
      {1, 512 * KIB}}},
    {"randread", "random 4 KiB reads", false, false, 0, 32, {{100, 4 * KIB}}},
    {"randwrite", "random 4 KiB writes", false, false, 100, 32, {{100, 4 * KIB}}},
    {"seqread", "sequential 1 MiB reads", true, false, 0, 8, {{100, MIB}}},
    {"seqwrite", "sequential 1 MiB writes", true, false, 100, 8, {{100, MIB}}},
    {"fill", "writes the whole range once, 1 MiB at a time", true, true, 100, 8, {{100, MIB}}},
    {0},
};

const struct pattern *pattern_find(const char *name)
{
    for (const struct pattern *pattern = patterns; pattern->name; pattern++)
        if (strcasecmp(pattern->name, name) == 0)
            return pattern;
    return NULL;
}

uint32_t pattern_size(const struct pattern *pattern, unsigned roll)
{
    unsigned i = 0;
    while (roll >= pattern->sizes[i].percent)
        roll -= pattern->sizes[i++].percent;
    return pattern->sizes[i].bytes;
}
