# Every tests/fuzz/NAME.c is one libFuzzer program; tests/fuzz/support/ holds what several of them share.
# They need clang and libraries instrumented for coverage, so they get a build directory of their own.
FUZZ_NAMES := $(basename $(notdir $(wildcard tests/fuzz/*.c)))
FUZZ_BUILD := build/fuzz
FUZZ_MAKE = $(MAKE_PARALLEL) BUILD=$(FUZZ_BUILD) CC=clang SANITIZE=1 FUZZ=1

ifneq ($(FUZZ),)
override CFLAGS += -fsanitize=fuzzer-no-link -Wno-unknown-warning-option
LIBFUZZSUPPORT := $(BUILD)/lib/libfuzzsupport.a
$(LIBFUZZSUPPORT): $(call objects,$(call sources,tests/fuzz/support))
$(BUILD)/tests/fuzz-%: $(BUILD)/obj/tests/fuzz/%.o $(LIBFUZZSUPPORT) $(LIBTRACE) \
		$(LIBSERVER) $(LIBMGMT) $(LIBBACKEND) $(LIBPROTO) $(LIBREO)
	$(link) -fsanitize=fuzzer $(UNIT_LIBS)
endif

.PHONY: fuzz $(FUZZ_NAMES:%=fuzz-%)
fuzz:
	@deploy/setup.sh test lint
	+@$(FUZZ_MAKE) $(FUZZ_NAMES:%=$(FUZZ_BUILD)/tests/fuzz-%)
	@tests/run.sh $(FUZZ_NAMES:%=$(FUZZ_BUILD)/tests/fuzz-%)

# `make fuzz-NAME` builds one and runs it for FUZZ_SECONDS, or for a short seeded run.
$(FUZZ_NAMES:%=fuzz-%): fuzz-%:
	+@$(FUZZ_MAKE) $(FUZZ_BUILD)/tests/fuzz-$*
	tests/fuzz/run.sh $(FUZZ_BUILD)/tests/fuzz-$* $(FUZZ_SECONDS)
