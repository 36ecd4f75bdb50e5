/* Mode pages. Only software write protection can be changed; the write cache follows the volume's `sync`. */
#include "server/scsi/task.h"

#define PAGE_CACHING 0x08
#define PAGE_CONTROL 0x0a
#define PAGE_ALL 0x3f
#define CONTROL_SWP 0x08 /* in byte 4 */
#define MODE_BYTES_MAX 256

enum page_control {
    CURRENT,
    CHANGEABLE,
    DEFAULT,
    SAVED,
};

static const struct {
    uint8_t code, length;
} pages[] = {{0x01, 12}, {PAGE_CACHING, 20}, {PAGE_CONTROL, 12}, {0x1c, 12}};

/* Fills zeroed bytes, and returns the length, or 0 if there is no such page. */
static size_t write_page(const struct scsi_task *task, uint8_t code, enum page_control control, uint8_t *page)
{
    size_t length = 0;
    for (size_t i = 0; i < COUNT_OF(pages); i++)
        if (pages[i].code == code)
            length = pages[i].length;
    if (!length)
        return 0;
    page[0] = code;
    page[1] = length - 2;
    if (control == CHANGEABLE) {
        page[4] = code == PAGE_CONTROL ? CONTROL_SWP : 0;
    } else if (code == PAGE_CACHING) {
        page[2] = task->unit.write_cache ? 0x04 : 0;
    } else if (code == PAGE_CONTROL) {
        page[2] = 0x02 | (task_has_descriptor_sense(task) ? 0x04 : 0); /* GLTSD, D_SENSE */
        page[3] = 0x10;                                                /* commands may be reordered freely */
        page[4] = control == CURRENT && task->unit.write_protected ? CONTROL_SWP : 0;
        put_be(page + 8, UINT16_MAX, 2); /* no limit on BUSY */
    } else {
        page[2] = code == 0x01 ? 0xc0 : 0x08; /* bad blocks are reallocated; no failure prediction */
    }
    return length;
}

static size_t write_block_descriptor(const struct scsi_task *task, bool long_form, uint8_t *out)
{
    size_t length = long_form ? 16 : 8;
    put_be(out, long_form ? task_blocks(task) : min_u64(task_blocks(task), UINT32_MAX), length / 2);
    put_be(out + length - 4, task->block_bytes, 4);
    return length;
}

void scsi_mode_sense(struct scsi_task *task)
{
    const uint8_t *cdb = task->cdb;
    bool six = cdb_bytes(cdb[0]) == 6, long_form = !six && (cdb[1] & 0x10);
    enum page_control control = cdb[2] >> 6;
    uint8_t code = cdb[2] & 0x3f, out[MODE_BYTES_MAX] = {0};
    if (!task_describe(task))
        return;
    bool refuses_writes = task->unit.read_only || task->unit.write_protected;
    size_t header = six ? 4 : 8;
    size_t descriptor = cdb[1] & 0x08 ? 0 : write_block_descriptor(task, long_form, out + header);
    size_t used = header + descriptor;
    for (size_t i = 0; i < COUNT_OF(pages); i++)
        if (code == pages[i].code || code == PAGE_ALL)
            used += write_page(task, pages[i].code, control, out + used);
    if (control == SAVED || used == header + descriptor || (cdb[3] != 0 && cdb[3] != 0xff)) {
        task_fail(task, control == SAVED ? SENSE_CANNOT_SAVE : SENSE_BAD_CDB);
        return;
    }
    size_t width = six ? 1 : 2;
    put_be(out, used - width, width);
    out[width + 1] = (refuses_writes ? 0x80 : 0) | 0x10; /* WP, DPOFUA */
    put_be(out + header - width, descriptor, width);
    if (descriptor == 16)
        out[4] = 1;
    task_reply(task, out, used, six ? cdb[4] : get_be(cdb + 7, 2));
}

static enum scsi_sense select_pages(const struct scsi_task *task, const uint8_t *list, size_t length,
                                    bool *protect)
{
    for (size_t at = 0; at < length; at += 2 + list[at + 1]) {
        const uint8_t *page = list + at;
        uint8_t current[MODE_BYTES_MAX] = {0}, changeable[MODE_BYTES_MAX] = {0};
        if (length - at < 2 || length - at - 2 < page[1])
            return SENSE_LIST_LENGTH;
        uint8_t code = page[0] & 0x7f;
        if (write_page(task, code, CURRENT, current) != 2u + page[1])
            return SENSE_BAD_PARAMETER;
        write_page(task, code, CHANGEABLE, changeable);
        for (size_t i = 2; i < 2u + page[1]; i++)
            if ((page[i] ^ current[i]) & ~changeable[i])
                return SENSE_BAD_PARAMETER;
        if (code == PAGE_CONTROL)
            *protect = page[4] & CONTROL_SWP;
    }
    return SENSE_NONE;
}

static enum scsi_sense select_list(const struct scsi_task *task, bool six, const uint8_t *list, size_t length,
                                   bool *protect)
{
    size_t header = six ? 4 : 8, descriptor = six ? list[3] : get_be(list + 6, 2);
    if (length < header + descriptor)
        return SENSE_LIST_LENGTH;
    if (descriptor && ((descriptor != 8 && descriptor != 16) ||
                       get_be(list + header + descriptor - 3, 3) != task->block_bytes))
        return SENSE_BAD_PARAMETER;
    return select_pages(task, list + header + descriptor, length - header - descriptor, protect);
}

void scsi_mode_select(struct scsi_task *task)
{
    bool six = cdb_bytes(task->cdb[0]) == 6;
    uint32_t length = six ? task->cdb[4] : get_be(task->cdb + 7, 2);
    uint8_t list[MODE_BYTES_MAX] = {0};
    if (task->cdb[1] != 0x10 || length > sizeof list) { /* the standard page format, and nothing saved */
        task_fail(task, SENSE_BAD_CDB);
        return;
    }
    if (!length || !task_parameters(task, list, length))
        return;
    if (!task_describe(task))
        return;
    bool protect = task->unit.write_protected;
    enum scsi_sense sense = select_list(task, six, list, length, &protect);
    if (sense)
        task_fail(task, sense);
    else if (protect != task->unit.write_protected)
        task_submit(task, &(struct block_request){.operation = protect ? BLOCK_PROTECT : BLOCK_UNPROTECT});
}
