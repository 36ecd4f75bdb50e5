/* Judging what `smartctl --json --health --attributes` says of an ATA, SCSI or NVMe disk. */
#include "backend/smart.h"

#include "proto/text.h"

#include <jansson.h>
#include <stdarg.h>
#include <stdio.h>

/* Bits of its exit status. */
#define EXIT_DISK_FAILING 0x08
#define EXIT_ATTRIBUTE_FAILING 0x10

#define NVME_TEMPERATURE_WARNING 0x02
#define REMAPPED_SECTORS_MIN 10 /* a sound disk may have a few */
#define WORN_PERCENT 95

/* The worst finding counts, and of equals the first. */
__attribute__((format(printf, 3, 4))) static void find(struct member_health *health,
                                                       enum health_verdict verdict, const char *format, ...)
{
    if (verdict <= health->verdict)
        return;
    health->verdict = verdict;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(health->finding, sizeof health->finding, format, arguments);
    va_end(arguments);
}

static const char *text_of(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

static double number_of(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

/* They go by name, since makers use the same numbers for other things. */
static void judge_ata_attribute(struct member_health *health, const json_t *attribute)
{
    static const struct {
        const char *name, *what;
        double least;
    } counts[] = {
        {"Current_Pending_Sector", "unreadable sectors", 1},
        {"Offline_Uncorrectable", "uncorrectable sectors", 1},
        {"Reallocated_Sector_Ct", "remapped sectors", REMAPPED_SECTORS_MIN},
    };
    const char *name = text_of(attribute, "name");
    /* The raw number may pack several counts. The text begins with the one that the name means. */
    double count = strtod(text_of(json_object_get(attribute, "raw"), "string"), NULL);
    bool foretells = json_is_true(json_object_get(json_object_get(attribute, "flags"), "prefailure"));
    if (strcmp(text_of(attribute, "when_failed"), "now") == 0)
        find(health, foretells ? HEALTH_FAILING : HEALTH_WARNING, "%s is past its maker's limit", name);
    for (size_t i = 0; i < COUNT_OF(counts); i++) {
        if (strcmp(name, counts[i].name) == 0 && count >= counts[i].least)
            find(health, HEALTH_WARNING, "%s: %.0f", counts[i].what, count);
    }
}

static void judge_scsi(struct member_health *health, const json_t *report)
{
    const char *exception =
        text_of(json_object_get(json_object_get(report, "smart_status"), "scsi"), "ie_string");
    double defects = number_of(report, "scsi_grown_defect_list");
    if (*exception)
        find(health, HEALTH_FAILING, "%s", exception);
    if (defects >= REMAPPED_SECTORS_MIN)
        find(health, HEALTH_WARNING, "remapped sectors: %.0f", defects);
}

/* Returns whether its only complaint is its temperature. smartctl calls that failing too. */
static bool judge_nvme(struct member_health *health, const json_t *log)
{
    static const char *const warnings[] = {
        "its spare blocks are running out", "its temperature is out of range", "it is no longer reliable",
        "it has become read-only", "its protection against power loss has failed"};
    double flags = number_of(log, "critical_warning");
    unsigned raised = flags > 0 && flags <= UINT8_MAX ? (unsigned)flags : 0;
    for (unsigned bit = 0; bit < COUNT_OF(warnings); bit++) {
        if (raised & BIT(bit))
            find(health, BIT(bit) == NVME_TEMPERATURE_WARNING ? HEALTH_WARNING : HEALTH_FAILING, "%s",
                 warnings[bit]);
    }
    if (number_of(log, "media_errors") > 0)
        find(health, HEALTH_WARNING, "media errors: %.0f", number_of(log, "media_errors"));
    if (number_of(log, "percentage_used") >= WORN_PERCENT)
        find(health, HEALTH_WARNING, "%.0f%% of its endurance is used", number_of(log, "percentage_used"));
    return raised == NVME_TEMPERATURE_WARNING;
}

static const char *first_error(const json_t *report)
{
    const json_t *messages = json_object_get(json_object_get(report, "smartctl"), "messages");
    for (size_t i = 0; i < json_array_size(messages); i++) {
        if (strcmp(text_of(json_array_get(messages, i), "severity"), "information") != 0)
            return text_of(json_array_get(messages, i), "string");
    }
    return "";
}

static void judge_report(struct member_health *health, const json_t *report, int exit_status)
{
    const json_t *passed = json_object_get(json_object_get(report, "smart_status"), "passed");
    const json_t *attributes = json_object_get(json_object_get(report, "ata_smart_attributes"), "table");
    for (size_t i = 0; i < json_array_size(attributes); i++)
        judge_ata_attribute(health, json_array_get(attributes, i));
    judge_scsi(health, report);
    bool only_hot = judge_nvme(health, json_object_get(report, "nvme_smart_health_information_log"));
    bool failed = json_is_false(passed) || exit_status & (EXIT_DISK_FAILING | EXIT_ATTRIBUTE_FAILING);
    if (failed && !only_hot)
        find(health, HEALTH_FAILING, "it fails its own test of health");
    if (health->verdict != HEALTH_UNKNOWN)
        return;
    const char *message = first_error(report);
    if (json_is_true(passed))
        health->verdict = HEALTH_GOOD;
    else if (*message)
        snprintf(health->finding, sizeof health->finding, "smartctl says: %s", message);
    else
        text_copy(health->finding, sizeof health->finding, "the disk does not report it");
}

struct member_health smart_judge(const char *output, size_t length, int exit_status)
{
    if (exit_status == SMART_EXIT_ASLEEP)
        return (struct member_health){.finding = "the disk is asleep, and was not woken"};
    /* Some counters of NVMe have 128 bits. */
    json_t *report = json_loadb(output, length, JSON_DECODE_INT_AS_REAL, NULL);
    if (!report)
        return (struct member_health){.finding = "smartctl gave no JSON; that needs version 7.0 or later"};
    struct member_health health = {0};
    judge_report(&health, report, exit_status);
    json_decref(report);
    make_printable(health.finding);
    return health;
}
