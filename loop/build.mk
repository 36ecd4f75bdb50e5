LIBLOOP := $(BUILD)/lib/libloop.a
$(LIBLOOP): $(call objects,$(call sources,loop))
