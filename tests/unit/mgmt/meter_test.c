#include "mgmt/meter.h"
#include "tests/unit/unit.h"

#define START (1000 * SECOND)

static const struct load_series *series_named(const struct meter *meter, const char *name)
{
    const struct load_series *series = NULL;
    while ((series = meter_next(meter, series)) && strcmp(series->name, name) != 0)
        continue;
    return series;
}

static void round_of_one(struct meter *meter, uint64_t now, struct load_counters counters)
{
    meter_begin_round(meter, now);
    meter_read(meter, LOAD_VOLUME, 1, "db", counters);
    meter_end_round(meter);
}

TEST(a_meter_gives_rates_and_counts_a_request_that_is_stuck)
{
    struct meter *meter = meter_create();
    struct load_counters counters = {0};
    round_of_one(meter, START, counters);
    load_begins(&counters, START);
    for (int i = 0; i < 50; i++)
        load_count_write(&counters, 4096, 10 * MILLISECOND);
    round_of_one(meter, START + 2 * SECOND, counters);
    struct load_sample sample = series_named(meter, "db")->latest;
    CU_ASSERT(sample.seconds == 2 && sample.writes == 50 && sample.written_bytes == 50 * 4096 &&
              !sample.reads);
    CU_ASSERT(sample.write_time == 0.5 && sample.queue_time == 2);
    CU_ASSERT(series_named(meter, "")->latest.writes == 50);

    round_of_one(meter, START + 3 * SECOND, (struct load_counters){.writes = 7}); /* exported anew */
    CU_ASSERT(series_named(meter, "db")->latest.writes == 7 && series_named(meter, "")->latest.writes == 7);
    meter_begin_round(meter, START + 4 * SECOND);
    meter_end_round(meter);
    CU_ASSERT(!series_named(meter, "db"));
    meter_destroy(meter);
}

TEST(a_history_keeps_a_day_and_then_forgets)
{
    struct meter *meter = meter_create();
    struct load_counters counters = {0};
    uint64_t step = span_step(SPAN_DAY), points = span_points(SPAN_DAY);
    CU_ASSERT(step * points == 86400 * SECOND);
    round_of_one(meter, START, counters);
    counters.reads = 900;
    for (uint64_t age = 0; age < 2 * points; age++) {
        if (age == points + 1)
            counters.reads++; /* in the ring's next place */
        round_of_one(meter, START + SECOND + age * step, counters);
        const struct load_series *series = series_named(meter, "db");
        float total = 0;
        for (size_t i = 0; i < points; i++)
            total += meter_point(meter, series, SPAN_DAY, i).reads;
        MUST(total == (age < points ? 900 : age > points));
        MUST(age >= points || meter_point(meter, series, SPAN_DAY, age).reads == 900);
        MUST(meter_point(meter, series, SPAN_DAY, age + 1).seconds == 0);
    }
    meter_destroy(meter);
}

TEST(histories_are_bounded_and_pass_from_the_idle_to_the_busy)
{
    struct meter *meter = meter_create();
    for (uint64_t round = 0; round < 3; round++) {
        meter_begin_round(meter, START + round * span_step(SPAN_DAY));
        for (uint64_t id = 0; id < 2 * METER_HISTORIES_MAX; id++)
            meter_read(meter, LOAD_MEMBER, id, "early", (struct load_counters){.reads = round > 0});
        meter_read(meter, LOAD_INITIATOR, 0, "late", (struct load_counters){.reads = round});
        meter_end_round(meter);
        CU_ASSERT(!series_named(meter, "late")->history == (round < 2));
    }
    size_t histories = 0;
    for (const struct load_series *series = NULL; (series = meter_next(meter, series));)
        histories += series->history != NULL;
    CU_ASSERT(histories == METER_HISTORIES_MAX);
    meter_destroy(meter);
}
