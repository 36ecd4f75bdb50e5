# Each folder describes its own programs in a build.mk. See docs/contributing.md.
SANITIZE ?=
BUILD ?= $(if $(SANITIZE),build/asan,build)
DEBUG_INFO ?= -g
CFLAGS ?= $(if $(SANITIZE),-O1,-O2) $(DEBUG_INFO)
DEMO_DIR ?= $(BUILD)/demo
VERSION := $(shell cut -s -d'"' -f2 mgmt/common/version.h)

override CFLAGS += -std=gnu11 -Wall -Wextra -Werror -Wshadow -Wformat=2 -Wno-format-truncation -fPIC -MMD -MP
override CPPFLAGS += -D_GNU_SOURCE -I. -I$(BUILD)/gen
ifneq ($(SANITIZE),)
override CFLAGS += -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
override LDFLAGS += -fsanitize=address,undefined
endif

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.SECONDARY:

sources = $(sort $(shell find $(1) -name '*.c' 2>/dev/null))
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(1))
link = mkdir -p $(@D) && $(CC) $(LDFLAGS) -o $@ $(filter %.o,$^) \
	-Wl,--start-group $(filter %.a,$^) -Wl,--end-group -Wl,--as-needed
# On every core, unless the user has chosen a number of jobs.
MAKE_PARALLEL = $(MAKE) --no-print-directory -s $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc))

PROGRAMS :=
TEST_PROGRAMS :=
include reo/build.mk
include $(wildcard proto/build.mk backend/build.mk mgmt/build.mk server/build.mk clients/build.mk)
include $(wildcard tests/*/build.mk deploy/build.mk deploy/*/build.mk)

.PHONY: all test-programs run test bench clean
all: $(PROGRAMS)
test-programs: $(PROGRAMS) $(TEST_PROGRAMS)

run:
	@deploy/setup.sh run
	@echo "Building in $(BUILD)/"
	+@$(MAKE_PARALLEL) all
	@exec deploy/demo.sh $(BUILD)/bin "$(DEMO_DIR)"

test:
	@deploy/setup.sh test
	@echo "Building in $(BUILD)/"
	+@$(MAKE_PARALLEL) test-programs
	@BUILD=$(BUILD) SANITIZE=$(SANITIZE) tests/run.sh $(filter $(BUILD)/tests/unit-%,$(TEST_PROGRAMS)) \
		$(sort $(wildcard tests/*/*_test.sh))

bench:
	@deploy/setup.sh bench
	+@$(MAKE_PARALLEL) all $(BUILD)/tests/bench-kernels $(BUILD)/tests/bench-disk
	@BUILD=$(BUILD) tests/bench/bench.sh $(ROWS)

$(BUILD)/obj/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(CPPFLAGS) $(CFLAGS) -c -o $@ $<

$(BUILD)/lib/%.a:
	@mkdir -p $(@D) && rm -f $@
	$(AR) rcs $@ $^

clean:
	rm -rf $(BUILD)

-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)
