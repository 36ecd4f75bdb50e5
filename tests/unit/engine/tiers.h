/* For tests of fast members and classes. */
#pragma once

#include "reo/classes.h"
#include "tests/unit/engine/rig.h"

/* The fast members are the disks after the first `width`. */
void create_tiered_pool(struct rig *rig, const char *code, unsigned width, unsigned fast);
int try_add_class(struct rig *rig, const char *name, const char *code, unsigned width, bool fast);
void add_class(struct rig *rig, const char *name, const char *code, unsigned width, bool fast);
struct class_status class_of(struct rig *rig, const char *name);
int try_set_class(struct rig *rig, const struct lun *lun, const char *class);
struct lun *create_full_lun_in(struct rig *rig, const char *class, const char *name, uint64_t bytes);
/* Of what the volume maps. */
uint64_t bytes_in(struct rig *rig, const struct lun *lun, const char *class);
int try_remove_member(struct rig *rig, unsigned disk);
/* Pulls them whatever that costs. */
void lose(struct rig *rig, uint64_t disks);
/* The maps agree with the free space, and nothing lies in too weak a class. */
void audit(struct rig *rig);
