/* RDP 6+2 on 64 KiB strips, a page row at a time as the engine does it, beside ISA-L and Jerasure. */
#include "reo/plan/plan.h"

#include <isa-l/erasure_code.h>
#include <isa-l/raid.h>
#include <jerasure.h>
#include <jerasure/liberation.h>
#include <jerasure/reed_sol.h>
#include <stdio.h>
#include <time.h>

#define DATA 6
#define WIDTH 8
#define STRIP_BYTES 65536
#define ROUNDS 21
#define ROUND_SECONDS 0.01
#define LIBER8TION_PACKET_BYTES 2048

struct bench {
    uint8_t *strips[WIDTH];
    uint8_t tables[32 * DATA * 2];
    int *matrix, **schedule;
    unsigned turn;
};

struct contender {
    char name[48];
    void (*run)(struct bench *bench, struct contender *contender);
    struct planner *planner;
    double speed[ROUNDS];
};

static void run_rows(struct bench *bench, struct planner *planner, const struct plan_request *request)
{
    for (size_t at = 0; at < STRIP_BYTES; at += PAGE_BYTES) {
        uint8_t *pages[WIDTH];
        for (unsigned column = 0; column < WIDTH; column++)
            pages[column] = bench->strips[column] + at;
        const struct plan *plan = planner_plan(planner, request);
        plan_run(plan, pages, pages);
        plan_release(plan);
    }
}

static void reo_encode(struct bench *bench, struct contender *contender)
{
    run_rows(bench, contender->planner, &(struct plan_request){.dirty = {{BIT(DATA) - 1}}});
}

/* Every pair of data members in turn: the hardest case. */
static void reo_repair(struct bench *bench, struct contender *contender)
{
    unsigned turn = bench->turn++, first = turn % DATA,
             second = (first + 1 + turn / DATA % (DATA - 1)) % DATA;
    struct page_set lost = {{BIT(first) | BIT(second)}};
    run_rows(bench, contender->planner, &(struct plan_request){.faulty = lost, .want = lost});
}

static void isal_encode(struct bench *bench, struct contender *contender)
{
    (void)contender;
    ec_encode_data(STRIP_BYTES, DATA, 2, bench->tables, bench->strips, bench->strips + DATA);
}

static void isal_pq(struct bench *bench, struct contender *contender)
{
    (void)contender;
    REQUIRE(!pq_gen(WIDTH, STRIP_BYTES, (void **)bench->strips));
}

static void jerasure_reed_solomon(struct bench *bench, struct contender *contender)
{
    (void)contender;
    jerasure_matrix_encode(DATA, 2, 8, bench->matrix, (char **)bench->strips, (char **)bench->strips + DATA,
                           STRIP_BYTES);
}

static void jerasure_liber8tion(struct bench *bench, struct contender *contender)
{
    (void)contender;
    jerasure_schedule_encode(DATA, 2, 8, bench->schedule, (char **)bench->strips,
                             (char **)bench->strips + DATA, STRIP_BYTES, LIBER8TION_PACKET_BYTES);
}

/* This thread's time, so that other work on the machine counts for little. */
static double seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static double measure(struct bench *bench, struct contender *contender)
{
    double start = seconds(), elapsed, bytes = 0;
    do {
        for (unsigned i = 0; i < DATA * (DATA - 1); i++)
            contender->run(bench, contender);
        bytes += DATA * (DATA - 1) * DATA * STRIP_BYTES;
    } while ((elapsed = seconds() - start) < ROUND_SECONDS);
    return bytes / elapsed / 1e9;
}

static int compare(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

/* The median over the rounds of a speed, or of its ratio to another's in the same round. */
static double median(const struct contender *contender, const struct contender *against)
{
    double values[ROUNDS];
    for (unsigned i = 0; i < ROUNDS; i++)
        values[i] = contender->speed[i] / (against ? against->speed[i] : 1);
    qsort(values, ROUNDS, sizeof(*values), compare);
    return values[ROUNDS / 2];
}

static void prepare(struct bench *bench)
{
    uint8_t matrix[WIDTH * DATA];
    for (unsigned column = 0; column < WIDTH; column++) {
        bench->strips[column] = must_alloc_pages(STRIP_BYTES / PAGE_BYTES);
        for (size_t at = 0; at < STRIP_BYTES; at++)
            bench->strips[column][at] = (uint8_t)mix_u64(column * STRIP_BYTES + at);
    }
    gf_gen_cauchy1_matrix(matrix, WIDTH, DATA);
    ec_init_tables(DATA, 2, matrix + DATA * DATA, bench->tables);
    bench->matrix = reed_sol_r6_coding_matrix(DATA, 8);
    int *bits = liber8tion_coding_bitmatrix(DATA);
    bench->schedule = jerasure_smart_bitmatrix_to_schedule(DATA, 2, 8, bits);
    free(bits);
}

int main(void)
{
    static struct bench bench;
    static struct contender all[16] = {
        {.name = "ISA-L ec_encode_data", .run = isal_encode},
        {.name = "ISA-L pq_gen", .run = isal_pq},
        {.name = "Jerasure Reed-Solomon", .run = jerasure_reed_solomon},
        {.name = "Jerasure Liber8tion", .run = jerasure_liber8tion},
    };
    struct contender *ours = all + 4, *end = ours;
    struct code *code;
    REQUIRE(!code_builtin("rdp", WIDTH, ROTATE_DEFAULT, &code, NULL));
    prepare(&bench);
    for (size_t i = 0; xor_kernel(i / 2); i++, end++) {
        snprintf(end->name, sizeof(end->name), "rdp %s, %s", i % 2 ? "repair of two" : "encode",
                 xor_kernel(i / 2)->name);
        end->run = i % 2 ? reo_repair : reo_encode;
        end->planner = planner_create_with(code, xor_kernel(i / 2));
    }
    for (unsigned round = 0; round < ROUNDS; round++)
        for (struct contender *contender = all; contender < end; contender++)
            contender->speed[round] = measure(&bench, contender);

    printf("%-32s %14s %18s\n", "6+2, 64 KiB strips", "GB/s of data", "to ec_encode_data");
    for (struct contender *contender = all; contender < end; contender++) {
        printf("%-32s %14.1f %17.2fx\n", contender->name, median(contender, NULL), median(contender, all));
        planner_destroy(contender->planner);
    }
    printf("\nrdp 6+2 encode         %.2fx ISA-L ec_encode_data (target 1.5x), with the %s kernel\n",
           median(ours, all), xor_kernel(0)->name);
    printf("rdp 6+2 repair of two  %.2fx our encode (target 0.8x)\n", median(ours + 1, ours));
    code_free(code);
    return 0;
}
