#include "reo/base/units.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <strings.h>

static const char size_letters[] = "KMGTPE";
static const struct {
    char letter;
    uint64_t seconds;
} time_units[] = {{'w', 604800}, {'d', 86400}, {'h', 3600}, {'m', 60}, {'s', 1}};

static const char *skip_blanks(const char *text)
{
    return text + strspn(text, " \t");
}

/* Reads digits with an optional point, as value / scale. Returns what follows, or NULL. */
static const char *read_decimal(const char *text, uint64_t *value, uint64_t *scale)
{
    bool digits = false, point = false;
    *value = 0;
    *scale = 1;
    for (text = skip_blanks(text); isdigit((unsigned char)*text) || (*text == '.' && !point); text++) {
        if (*text == '.') {
            point = true;
            continue;
        }
        if (*value >= UINT64_MAX / 10 || *scale >= UINT64_MAX / 10)
            return NULL;
        *value = *value * 10 + (uint64_t)(*text - '0');
        *scale *= point ? 10 : 1;
        digits = true;
    }
    return digits ? skip_blanks(text) : NULL;
}

int size_parse(const char *text, uint64_t *bytes, struct error *err)
{
    uint64_t value, scale;
    unsigned shift = 0;
    const char *unit = read_decimal(text, &value, &scale);
    const char *letter = unit && *unit ? strchr(size_letters, toupper((unsigned char)*unit)) : NULL;
    if (letter) {
        shift = 10 * (unsigned)(letter - size_letters + 1);
        unit += tolower((unsigned char)unit[1]) == 'i' ? 2 : 1;
    }
    if (unit && tolower((unsigned char)*unit) == 'b')
        unit++;
    if (!unit || *skip_blanks(unit))
        return error_set(err, EINVAL, "\"%.64s\" is not a size such as 512M, 10G or 1.5TiB", text);
    unsigned __int128 result = ((unsigned __int128)value << shift) / scale;
    if (result > INT64_MAX)
        return error_set(err, EINVAL, "the size \"%.64s\" is too large", text);
    *bytes = (uint64_t)result;
    return 0;
}

int duration_parse(const char *text, uint64_t *seconds, struct error *err)
{
    uint64_t value, scale, multiple = 1;
    const char *unit = read_decimal(text, &value, &scale);
    for (size_t i = 0; unit && i < COUNT_OF(time_units); i++) {
        if (*unit == time_units[i].letter) {
            multiple = time_units[i].seconds;
            unit++;
            break;
        }
    }
    if (!unit || *skip_blanks(unit))
        return error_set(err, EINVAL, "\"%.64s\" is not a duration such as 90s, 5m, 1h or 30d", text);
    unsigned __int128 result = (unsigned __int128)value * multiple / scale;
    if (result > UINT32_MAX)
        return error_set(err, EINVAL, "the duration \"%.64s\" is too long", text);
    *seconds = (uint64_t)result;
    return 0;
}

const char *size_format(uint64_t bytes, char text[UNIT_TEXT_BYTES])
{
    unsigned power = 0;
    while (power < 6 && bytes >> (10 * (power + 1)))
        power++;
    if (power == 0)
        snprintf(text, UNIT_TEXT_BYTES, "%" PRIu64 " B", bytes);
    else
        snprintf(text, UNIT_TEXT_BYTES, "%.1f %ciB", (double)bytes / (double)BIT(10 * power),
                 size_letters[power - 1]);
    return text;
}

const char *duration_format(uint64_t seconds, char text[UNIT_TEXT_BYTES])
{
    size_t unit = seconds ? 1 : COUNT_OF(time_units) - 1;
    while (seconds % time_units[unit].seconds)
        unit++;
    snprintf(text, UNIT_TEXT_BYTES, "%" PRIu64 "%c", seconds / time_units[unit].seconds,
             time_units[unit].letter);
    return text;
}
