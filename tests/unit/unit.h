/* TEST(name) { ... } defines a CUnit test. Each source file is one suite. */
#pragma once

#include <CUnit/CUnit.h>

void unit_register(const char *suite, const char *name, void (*test)(void));

#define TEST(name)                                                 \
    static void name(void);                                        \
    __attribute__((constructor)) static void register_##name(void) \
    {                                                              \
        unit_register(__FILE__, #name, name);                      \
    }                                                              \
    static void name(void)

/* CU_ASSERT_FATAL, in a form that tells the static analyser that it does not return. */
#define MUST(condition)                                                               \
    do {                                                                              \
        int holds_ = !!(condition);                                                   \
        CU_assertImplementation(holds_, __LINE__, #condition, __FILE__, "", CU_TRUE); \
        if (!holds_)                                                                  \
            __builtin_unreachable();                                                  \
    } while (0)
