/* What smartctl's reports mean, and a smartctl that misbehaves. */
#include "backend/smart.h"
#include "tests/unit/backend/rig.h"

#include <stdio.h>
#include <sys/stat.h>

#define PASSED "\"smart_status\": {\"passed\": true}"
#define FAILED "\"smart_status\": {\"passed\": false}"
#define ATTRIBUTE(name, raw, rest)                                                                 \
    "\"ata_smart_attributes\": {\"table\": [{\"name\": \"" name "\", \"raw\": {\"string\": \"" raw \
    "\"}" rest "}]}"
#define NVME(fields) "\"nvme_smart_health_information_log\": {" fields "}"

TEST(reports_of_ata_scsi_and_nvme_disks_are_judged)
{
    static const struct {
        const char *output;
        int exit_status;
        enum health_verdict verdict;
        const char *finding;
    } cases[] = {
        {"{" PASSED "}", 0, HEALTH_GOOD, ""},
        {"{" PASSED "," ATTRIBUTE("Reallocated_Sector_Ct", "2 (0 17)", "") "}", 0x24, HEALTH_GOOD, ""},
        {"{" PASSED "," ATTRIBUTE("Reallocated_Sector_Ct", "48", "") "}", 0, HEALTH_WARNING,
         "remapped sectors: 48"},
        {"{" PASSED "," ATTRIBUTE("Current_Pending_Sector", "1", "") "}", 0, HEALTH_WARNING,
         "unreadable sectors: 1"},
        {"{" PASSED "," ATTRIBUTE("Airflow_Temperature_Cel", "61", ", \"when_failed\": \"now\"") "}", 0x20,
         HEALTH_WARNING, "Airflow_Temperature_Cel is past"},
        {"{" FAILED "," ATTRIBUTE("Spin_Retry_Count", "9",
                                  ", \"when_failed\": \"now\", \"flags\": {\"prefailure\": true}") "}",
         0x18, HEALTH_FAILING, "Spin_Retry_Count is past"},
        {"{" FAILED "}", 8, HEALTH_FAILING, "its own test"},
        {"{\"smart_status\": {\"passed\": false, \"scsi\": {\"ie_string\": \"HARDWARE\\nIMPENDING\"}}}", 8,
         HEALTH_FAILING, "IMPENDING"},
        {"{" PASSED ", \"scsi_grown_defect_list\": 300}", 0, HEALTH_WARNING, "remapped sectors: 300"},
        {"{" PASSED "," NVME("\"data_units_read\": 340282366920938463463374607431768211455") "}", 0,
         HEALTH_GOOD, ""},
        {"{" PASSED "," NVME("\"percentage_used\": 97") "}", 0, HEALTH_WARNING, "97% of its endurance"},
        {"{" PASSED "," NVME("\"media_errors\": 3") "}", 0, HEALTH_WARNING, "media errors: 3"},
        {"{" FAILED "," NVME("\"critical_warning\": 2") "}", 8, HEALTH_WARNING, "temperature"},
        {"{" FAILED "," NVME("\"critical_warning\": 6") "}", 8, HEALTH_FAILING, "no longer reliable"},
        {"{\"smartctl\": {\"messages\": [{\"string\": \"Permission denied\"}]}}", 2, HEALTH_UNKNOWN,
         "Permission denied"},
        {"{\"smartctl\": {\"messages\": [{\"string\": \"ignoring -n\", \"severity\": \"information\"}]}}", 4,
         HEALTH_UNKNOWN, "does not report"},
        {"{}", SMART_EXIT_ASLEEP, HEALTH_UNKNOWN, "asleep"},
        {"[1]", 4, HEALTH_UNKNOWN, "does not report"},
        {"=======> UNRECOGNIZED OPTION: json", 1, HEALTH_UNKNOWN, "version 7.0"},
        {"", 127, HEALTH_UNKNOWN, "no JSON"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct member_health health =
            smart_judge(cases[i].output, strlen(cases[i].output), cases[i].exit_status);
        bool right = health.verdict == cases[i].verdict && strstr(health.finding, cases[i].finding) &&
                     !strchr(health.finding, '\n');
        if (!right)
            fprintf(stderr, "%s: %d '%s'\n", cases[i].output, health.verdict, health.finding);
        CU_ASSERT(right);
    }
}

static bool stand_in_gives(const struct rig *rig, const char *script, const char *finding)
{
    char path[2 * PATH_BYTES];
    snprintf(path, sizeof path, "%s/smartctl", rig->folder);
    FILE *file = fopen(path, "we");
    NEED(file && fprintf(file, "#!/bin/sh\n%s\n", script) > 0 && fclose(file) == 0 && chmod(path, 0700) == 0);
    return strstr(smart_ask(&(struct smart_target){.path = "none"}, RIG_DEADLINE).finding, finding);
}

static void misbehaviour(struct rig *rig)
{
    const char *inherited = getenv("PATH");
    char *path = strdup(inherited ? inherited : "");
    NEED(path);
    setenv("PATH", rig->folder, true);
    CU_ASSERT(strstr(smart_ask(&(struct smart_target){.path = "none"}, SECOND).finding, "not installed") !=
              NULL);
    uint64_t began = clock_now();
    CU_ASSERT(stand_in_gives(rig, "exec /bin/sleep 600", "does not answer"));
    CU_ASSERT(stand_in_gives(rig, "exec /bin/sleep 600 >&-", "does not answer"));
    CU_ASSERT(stand_in_gives(rig, "exec /usr/bin/yes", "smartctl"));
    CU_ASSERT(clock_now() - began < 60 * SECOND);
    setenv("PATH", path, true);
    free(path);
}

TEST(a_smartctl_that_is_missing_hangs_or_floods_is_survived)
{
    rig_run("/tmp", (struct backend_options){0}, misbehaviour);
}
