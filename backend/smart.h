/* A disk's health, from smartctl. */
#pragma once

#include "backend/sysfs.h"
#include "reo/member.h"

struct workers;
struct smart_watch;

/* The whole disk, as smartctl is to be told of it. */
struct smart_target {
    char path[MEMBER_LOCATION_BYTES];
    bool is_ata;
};

/* Blocks. `fd` is the device's. */
struct smart_target smart_target_of(int fd, const struct sysfs_device *device);

struct smart_watch *smart_watch_begin(struct workers *workers, struct sched *sched,
                                      const struct smart_target *target);
/* As member_ops.health. */
struct member_health smart_watch_health(struct smart_watch *watch);
/* Frees it, once any smartctl that is running has ended. */
void smart_watch_end(struct smart_watch *watch);

/* Blocks. Runs smartctl once, and kills it after `patience`. */
struct member_health smart_ask(const struct smart_target *target, uint64_t patience);

/* smart_report.c */
/* The exit status that smartctl is told to give for a disk that sleeps. It has no other use for it. */
#define SMART_EXIT_ASLEEP 3
/* What smartctl's output and exit status say. */
struct member_health smart_judge(const char *output, size_t length, int exit_status);
