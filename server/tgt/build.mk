# The plugin runs inside Debian's tgtd, which has no sanitizer's runtime, so it has objects of its own.
PLUGIN := $(BUILD)/lib/reo/bs_reo.so
PROGRAMS += $(PLUGIN)
$(BUILD)/bin/reod: | $(PLUGIN)

$(PLUGIN): $(patsubst %.c,$(BUILD)/obj/plugin/%.o,$(call sources,server/tgt/plugin) reo/base/base.c reo/base/list.c)
	@mkdir -p $(@D)
	$(CC) $(filter-out -fsanitize%,$(LDFLAGS)) -shared -o $@ $^

$(BUILD)/obj/plugin/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(CPPFLAGS) $(filter-out -fsanitize% -fno-sanitize%,$(CFLAGS)) -fvisibility=hidden -c -o $@ $<
