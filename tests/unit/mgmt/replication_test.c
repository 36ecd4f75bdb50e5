#include "mgmt/replication/state.h"
#include "tests/unit/unit.h"

TEST(a_lag_is_too_long_after_two_periods_and_ten_seconds_at_least)
{
    CU_ASSERT_FALSE(lag_is_too_long(7200, 3600));
    CU_ASSERT_TRUE(lag_is_too_long(7201, 3600));
    CU_ASSERT_FALSE(lag_is_too_long(11, 1));
    CU_ASSERT_TRUE(lag_is_too_long(12, 1));
}

TEST(a_replication_fails_at_once_unless_the_cause_may_pass)
{
    struct replication replication = {.failures = 1, .failure.code = EHOSTUNREACH};
    CU_ASSERT_FALSE(replication_has_failed(&replication));
    replication.failure.code = ENOSPC;
    CU_ASSERT_TRUE(replication_has_failed(&replication));
    replication = (struct replication){.failures = 20, .failure.code = EHOSTUNREACH};
    CU_ASSERT_TRUE(replication_has_failed(&replication));
}
