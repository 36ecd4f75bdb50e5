/* Runs the registered tests, or those whose suite or name contains the argument. --even and --odd each run
 * half. */
#include "tests/unit/unit.h"

#include "reo/base/base.h"

#include <CUnit/Basic.h>

static struct {
    const char *suite, *name;
    void (*run)(void);
} tests[1024];
static size_t test_count;

void unit_register(const char *suite, const char *name, void (*test)(void))
{
    REQUIRE(test_count < COUNT_OF(tests));
    tests[test_count].suite = suite;
    tests[test_count].name = name;
    tests[test_count++].run = test;
}

static bool is_chosen(size_t index, const char *choice)
{
    if (strcmp(choice, "--even") == 0)
        return index % 2 == 0;
    if (strcmp(choice, "--odd") == 0)
        return index % 2 == 1;
    return strstr(tests[index].suite, choice) || strstr(tests[index].name, choice);
}

int main(int argc, char **argv)
{
    REQUIRE(CU_initialize_registry() == CUE_SUCCESS);
    for (size_t i = 0; i < test_count; i++) {
        if (argc > 1 && !is_chosen(i, argv[1]))
            continue;
        CU_pSuite suite = CU_get_suite(tests[i].suite);
        REQUIRE(CU_add_test(suite ? suite : CU_add_suite(tests[i].suite, NULL, NULL), tests[i].name,
                            tests[i].run));
    }
    CU_basic_set_mode(CU_BRM_VERBOSE);
    CU_basic_run_tests();
    bool passed = CU_get_number_of_tests_run() > 0 && CU_get_number_of_failures() == 0;
    CU_cleanup_registry();
    return passed ? 0 : 1;
}
