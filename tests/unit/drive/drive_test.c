/* The benchmark's hard disk, on a clock that the tests move. A command is known by a letter. */
#include "tests/bench/drive.h"
#include "tests/unit/unit.h"

#define RATE (100 * MIB)
#define MIB_TIME (10 * MILLISECOND)
#define HALF_TURN (SECOND / 240)
#define MICROSECOND UINT64_C(1000)

static struct drive *drive;
static uint64_t now;
static char answers[512]; /* the letters, in the order of their answers */
static uint8_t to_write[MIB], last_read[MIB];

static void note_answer(const struct drive_command *command)
{
    size_t count = strlen(answers);
    REQUIRE(count + 1 < sizeof answers);
    answers[count] = (char)(uintptr_t)command->tag;
    if (command->op == DRIVE_READ)
        memcpy(last_read, command->bytes, command->length);
}

static void new_drive(uint64_t rate)
{
    now = 0;
    memset(answers, 0, sizeof answers);
    MUST(drive_create(&(struct drive_spec){16 * GIB, rate, 2 * MIB, note_answer}, &drive, NULL) == 0);
}

static void submit(char letter, enum drive_op op, uint64_t offset, uint64_t length)
{
    drive_submit(drive, &(struct drive_command){op, offset, length, to_write, (void *)(uintptr_t)letter},
                 now);
}

/* Moves the clock to the next answer, and returns how far that was. */
static uint64_t await_answer(void)
{
    uint64_t began = now;
    size_t count = strlen(answers);
    for (uint64_t due = drive_advance(drive, now); strlen(answers) == count;
         due = drive_advance(drive, now)) {
        MUST(due != NEVER);
        now = due;
    }
    return now - began;
}

static void run_until_idle(void)
{
    for (uint64_t due; (due = drive_advance(drive, now)) != NEVER;)
        now = due;
}

static bool about(uint64_t time, uint64_t expected)
{
    return time + MICROSECOND > expected && time < expected + MICROSECOND;
}

static uint64_t time_to_read(uint64_t offset)
{
    submit('r', DRIVE_READ, offset, MIB);
    return await_answer();
}

TEST(it_keeps_what_is_written_and_is_zero_elsewhere)
{
    static const uint8_t zeros[512];
    new_drive(RATE);
    memset(to_write, 'a', 1024);
    submit('a', DRIVE_WRITE, 9 * GIB + 512, 1024);
    memset(to_write, 'b', 1024);
    submit('b', DRIVE_WRITE, 9 * GIB + 1024, 512);
    memset(to_write, 'x', 1024);
    time_to_read(9 * GIB);
    CU_ASSERT(!memcmp(last_read, zeros, 512));
    CU_ASSERT(last_read[512] == 'a' && last_read[1023] == 'a');
    CU_ASSERT(last_read[1024] == 'b' && last_read[1535] == 'b');
    CU_ASSERT(!memcmp(last_read + 1536, zeros, 512));
    drive_destroy(drive);
}

TEST(a_stream_moves_at_the_rate_however_late_the_caller_is)
{
    new_drive(2 * RATE);
    for (unsigned i = 0; i < 6; i++)
        submit((char)('a' + i), DRIVE_READ, i * MIB, MIB);
    CU_ASSERT(about(drive_advance(drive, 2 * MIB_TIME + MILLISECOND), 5 * MIB_TIME / 2));
    CU_ASSERT_STRING_EQUAL(answers, "abcd");
    drive_destroy(drive);
}

TEST(a_jump_costs_a_seek_and_half_a_turn_but_a_short_gap_only_its_passing)
{
    new_drive(RATE);
    CU_ASSERT(about(time_to_read(MIB / 4), MIB_TIME + MIB_TIME / 4));
    uint64_t back = time_to_read(MIB) - MIB_TIME - HALF_TURN;
    uint64_t across = time_to_read(16 * GIB - MIB) - MIB_TIME - HALF_TURN;
    CU_ASSERT(back > MILLISECOND && back < 2 * MILLISECOND);
    CU_ASSERT(across > 12 * MILLISECOND && across < 13 * MILLISECOND);
    drive_destroy(drive);
}

TEST(the_nearest_goes_first)
{
    new_drive(RATE);
    submit('a', DRIVE_READ, 4 * GIB, MIB);
    submit('e', DRIVE_READ, 15 * GIB, MIB);
    submit('d', DRIVE_READ, 6 * GIB, MIB);
    submit('c', DRIVE_READ, 3 * GIB, MIB);
    submit('b', DRIVE_READ, 4 * GIB + MIB, MIB);
    run_until_idle();
    CU_ASSERT_STRING_EQUAL(answers, "abcde");
    drive_destroy(drive);
}

TEST(a_stream_starves_neither_a_far_read_nor_a_flush)
{
    for (enum drive_op op = DRIVE_READ; op <= DRIVE_WRITE; op++) {
        new_drive(RATE);
        submit('s', DRIVE_READ, 0, MIB);
        submit(op == DRIVE_READ ? 'x' : 'w', op, 15 * GIB, MIB);
        if (op == DRIVE_WRITE)
            submit('x', DRIVE_FLUSH, 0, 0);
        for (uint64_t offset = MIB; !strchr(answers, 'x') && now < SECOND; offset += MIB)
            time_to_read(offset);
        CU_ASSERT(now > SECOND / 2 && now < SECOND / 2 + 5 * MIB_TIME);
        drive_destroy(drive);
    }
}

TEST(writes_are_answered_at_once_until_the_cache_is_full)
{
    new_drive(RATE);
    for (uint64_t offset = 0; offset < DRIVE_CACHE_BYTES + 2 * MIB; offset += MIB)
        submit('w', DRIVE_WRITE, offset, MIB);
    CU_ASSERT_EQUAL(strlen(answers), DRIVE_CACHE_BYTES / MIB);
    CU_ASSERT(about(await_answer(), MIB_TIME));
    CU_ASSERT_EQUAL(strlen(answers), DRIVE_CACHE_BYTES / MIB + 1);
    drive_destroy(drive);
}

TEST(a_flush_waits_for_earlier_writes_and_later_ones_wait_for_it)
{
    new_drive(RATE);
    submit('a', DRIVE_WRITE, 0, MIB);
    submit('b', DRIVE_WRITE, MIB, MIB);
    submit('F', DRIVE_FLUSH, 0, 0);
    submit('c', DRIVE_WRITE, 2 * MIB, MIB);
    now = 2 * MIB_TIME + HALF_TURN / 2;
    submit('d', DRIVE_WRITE, 3 * MIB, MIB);
    CU_ASSERT_STRING_EQUAL(answers, "ab");
    await_answer();
    CU_ASSERT(about(now, 2 * MIB_TIME + HALF_TURN));
    CU_ASSERT_STRING_EQUAL(answers, "abFcd");
    drive_destroy(drive);
}

TEST(a_flush_is_free_only_if_nothing_was_written_since_the_last)
{
    new_drive(RATE);
    submit('w', DRIVE_WRITE, 0, MIB);
    run_until_idle();
    submit('F', DRIVE_FLUSH, 0, 0);
    CU_ASSERT(about(await_answer(), HALF_TURN));
    submit('G', DRIVE_FLUSH, 0, 0);
    CU_ASSERT_EQUAL(await_answer(), 0);
    drive_destroy(drive);
}
