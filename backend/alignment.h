/*
 * Whether a member's pages share physical sectors.
 *
 * A disk writes part of a physical sector by rewriting all of it. A power cut meanwhile can destroy the other
 * part: a page that nobody was writing, and that no log protects.
 */
#pragma once

#include "backend/sysfs.h"
#include "reo/member.h"

/*
 * Blocks. For a file, `device` holds its file system and `block_bytes` is the size of that one's blocks. For
 * a member that is the device itself, it is 0. The hazard is empty if all is well, or sysfs does not tell.
 */
struct member_hazard alignment_check(const struct sysfs_device *device, uint64_t block_bytes);
