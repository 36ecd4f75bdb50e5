/* Every lock of the engine, in the one order in which a fiber may take them. base/lock.c enforces it. */
#pragma once

enum lock_rank {
    RANK_CATALOGUE,  /* one change to volumes at a time */
    RANK_MEMBERS,    /* one change to members or layouts at a time, or one step of a job */
    RANK_UNLABELLED, /* held while a member that has lost its label is made ready */
    RANK_GATE,       /* shared by I/O on volumes; exclusive to change what a volume's epochs mean */
    RANK_CHUNK,      /* a table: the chunks of volumes */
    RANK_PACK,       /* handing out single pages */
    RANK_SHARING,    /* from counting a shared chunk's owners until the transaction that changes them */
    RANK_GROWTH,     /* adding a segment */
    RANK_BAND,       /* a table: each segment, and after it its bands */
    RANK_IMAGE_SLOT, /* a table */
    RANK_GROUP,      /* a table: held by whoever loads a map of free space for everyone */
    RANK_TREE,       /* held while tree pages are written or repaired, as by a checkpoint */
    RANK_ROOT,       /* shared by a lookup that waits for a page */
    RANK_TREE_PAGE,  /* a table: held by whoever reads the page for everyone */
    RANK_LABELS,     /* held while they are written */
};
