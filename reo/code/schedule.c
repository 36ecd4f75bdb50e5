/*
 * From sums of values to a program for an XOR kernel.
 *
 * A sum names only temporaries that were stored before it. So one pass backwards counts every use, and one
 * pass forwards emits the steps in an order that can run. A temporary gets room in the scratch buffer only if
 * several sums use it: with one use its sources are written into that sum, and with none it is dropped.
 */
#include "reo/code/schedule.h"

#include "reo/base/array.h"

#define STACK_SCRATCH_BYTES (16 * KIB)

typedef ARRAY(uint16_t) value_array;

struct sum {
    unsigned target, first, count; /* its sources in sums->sources */
    unsigned uses;                 /* by sums that are needed */
    unsigned offset;               /* of a temporary in the scratch buffer */
};

/* Sum number n, if it is temporary, is the value VALUE_FIRST_TEMPORARY + n. */
struct sums {
    unsigned element_bytes;
    ARRAY(struct sum) stored;
    value_array sources, in_hand;
    uint16_t buffer_of[2 * CODE_PAGES_MAX];
    size_t operand_count;
};

static int compare_values(const void *a, const void *b)
{
    return *(const uint16_t *)a - *(const uint16_t *)b;
}

/* Sorts the values, and drops equal ones in pairs. */
static void cancel(value_array *values)
{
    size_t kept = 0, ascending = 1;
    while (ascending < values->count && values->at[ascending - 1] < values->at[ascending])
        ascending++;
    if (ascending >= values->count)
        return;
    qsort(values->at, values->count, sizeof(*values->at), compare_values);
    for (size_t i = 0; i < values->count; i++) {
        if (kept && values->at[kept - 1] == values->at[i])
            kept--;
        else
            values->at[kept++] = values->at[i];
    }
    values->count = kept;
}

struct sums *sums_create(unsigned page_elements)
{
    struct sums *sums = must_alloc(sizeof(*sums));
    sums->element_bytes = PAGE_BYTES / page_elements;
    return sums;
}

void sums_destroy(struct sums *sums)
{
    free(sums->stored.at);
    free(sums->sources.at);
    free(sums->in_hand.at);
    free(sums);
}

void sums_add(struct sums *sums, unsigned value)
{
    REQUIRE(value != VALUE_UNKNOWN);
    if (value != VALUE_ZERO)
        *ARRAY_ADD(&sums->in_hand) = value;
}

unsigned sums_store(struct sums *sums, unsigned target)
{
    cancel(&sums->in_hand);
    size_t count = sums->in_hand.count;
    sums->in_hand.count = 0;
    if (target == VALUE_TEMPORARY && count <= 1)
        return count ? sums->in_hand.at[0] : VALUE_ZERO;
    if (target == VALUE_TEMPORARY)
        target = VALUE_FIRST_TEMPORARY + sums->stored.count;
    REQUIRE(target < VALUE_TEMPORARY);
    *ARRAY_ADD(&sums->stored) = (struct sum){.target = target, .first = sums->sources.count, .count = count};
    for (size_t i = 0; i < count; i++)
        *ARRAY_ADD(&sums->sources) = sums->in_hand.at[i];
    return count ? target : VALUE_ZERO;
}

static struct sum *temporary(const struct sums *sums, unsigned value)
{
    return value >= VALUE_FIRST_TEMPORARY ? &sums->stored.at[value - VALUE_FIRST_TEMPORARY] : NULL;
}

static void count_uses(struct sums *sums)
{
    for (size_t i = sums->stored.count; i--;) {
        const struct sum *sum = &sums->stored.at[i];
        if (sum->target >= VALUE_FIRST_TEMPORARY && !sum->uses)
            continue;
        for (unsigned s = 0; s < sum->count; s++) {
            struct sum *source = temporary(sums, sums->sources.at[sum->first + s]);
            if (source)
                source->uses++;
        }
    }
}

static void take_sources(struct sums *sums, const struct sum *sum)
{
    for (unsigned s = 0; s < sum->count; s++)
        *ARRAY_ADD(&sums->in_hand) = sums->sources.at[sum->first + s];
}

/* Puts a sum's sources in hand. A temporary with no other use is replaced by its own sources. */
static void gather(struct sums *sums, const struct sum *sum)
{
    value_array *values = &sums->in_hand;
    values->count = 0;
    take_sources(sums, sum);
    for (size_t i = 0; i < values->count;) {
        const struct sum *source = temporary(sums, values->at[i]);
        if (source && source->uses == 1) {
            values->at[i] = values->at[--values->count];
            take_sources(sums, source);
        } else {
            i++;
        }
    }
    cancel(values);
}

static struct xor_operand locate(struct sums *sums, struct schedule *schedule, unsigned value)
{
    if (value >= VALUE_FIRST_TEMPORARY)
        return (struct xor_operand){0, temporary(sums, value)->offset};
    unsigned byte = value % CODE_STORED_MAX * sums->element_bytes;
    unsigned page = byte / PAGE_BYTES + (value >= VALUE_NEW(0) ? CODE_PAGES_MAX : 0);
    if (!sums->buffer_of[page]) {
        schedule->pages[schedule->page_count++] = page;
        sums->buffer_of[page] = schedule->page_count;
    }
    return (struct xor_operand){sums->buffer_of[page], byte % PAGE_BYTES};
}

static bool follows(struct xor_operand first, struct xor_operand second, unsigned bytes)
{
    return first.buffer == second.buffer && first.offset + bytes == second.offset;
}

/* Whether `step` goes on where `last` ends, in its target and in every source. The operands of `last` lie
 * just before `operands`. */
static bool continues(const struct xor_step *last, const struct xor_step *step,
                      const struct xor_operand *operands)
{
    if (last->sources != step->sources || !follows(last->target, step->target, last->bytes))
        return false;
    const struct xor_operand *last_operands = operands - last->sources;
    for (unsigned s = 0; s < step->sources; s++)
        if (!follows(last_operands[s], operands[s], last->bytes))
            return false;
    return true;
}

/* Appends a step for the values in hand, or lengthens the last step if every operand just carries on. */
static void emit(struct sums *sums, struct schedule *schedule, unsigned target)
{
    struct xor_program *program = &schedule->program;
    struct xor_step step = {locate(sums, schedule, target), sums->in_hand.count, sums->element_bytes};
    struct xor_operand *operands = program->operands + sums->operand_count;
    for (unsigned s = 0; s < step.sources; s++)
        operands[s] = locate(sums, schedule, sums->in_hand.at[s]);
    if (step.sources)
        schedule->xors += step.sources - 1;
    size_t count = program->step_count;
    if (count && continues(&program->steps[count - 1], &step, operands)) {
        program->steps[count - 1].bytes += step.bytes;
    } else {
        program->steps[program->step_count++] = step;
        sums->operand_count += step.sources;
    }
}

static void *trim(struct schedule *schedule, void *array, size_t bytes)
{
    schedule->memory_bytes += bytes;
    return must_realloc(array, bytes + 1);
}

void sums_schedule(struct sums *sums, const struct xor_kernel *kernel, struct schedule *schedule)
{
    struct xor_program *program = &schedule->program;
    *schedule = (struct schedule){.kernel = kernel, .pages = must_alloc(sizeof(sums->buffer_of))};
    program->steps = must_alloc((sums->stored.count + 1) * sizeof(*program->steps));
    program->operands = must_alloc((sums->sources.count + 1) * sizeof(*program->operands));
    count_uses(sums);
    for (size_t i = 0; i < sums->stored.count; i++) {
        struct sum *sum = &sums->stored.at[i];
        if (sum->target >= VALUE_FIRST_TEMPORARY) {
            if (sum->uses <= 1)
                continue;
            sum->offset = schedule->scratch_bytes;
            schedule->scratch_bytes += sums->element_bytes;
        }
        gather(sums, sum);
        emit(sums, schedule, sum->target);
    }
    program->steps = trim(schedule, program->steps, program->step_count * sizeof(*program->steps));
    program->operands = trim(schedule, program->operands, sums->operand_count * sizeof(*program->operands));
    schedule->pages = trim(schedule, schedule->pages, schedule->page_count * sizeof(*schedule->pages));
}

void schedule_run(const struct schedule *schedule, uint8_t *const *old_pages, uint8_t *const *new_pages)
{
    _Alignas(64) uint8_t scratch[STACK_SCRATCH_BYTES];
    uint8_t *buffers[1 + 2 * CODE_PAGES_MAX], *large = NULL;
    if (schedule->scratch_bytes > sizeof(scratch))
        large = must_alloc_pages(divide_up(schedule->scratch_bytes, PAGE_BYTES));
    buffers[0] = large ? large : scratch;
    for (unsigned i = 0; i < schedule->page_count; i++) {
        unsigned page = schedule->pages[i];
        buffers[i + 1] = page < CODE_PAGES_MAX ? old_pages[page] : new_pages[page - CODE_PAGES_MAX];
    }
    schedule->kernel->run(&schedule->program, buffers);
    free(large);
}

void schedule_free(struct schedule *schedule)
{
    free(schedule->program.steps);
    free(schedule->program.operands);
    free(schedule->pages);
}
