LIBPROTO := $(BUILD)/lib/libproto.a
LIBPROTO_LIBS := -levent
$(LIBPROTO): $(call objects,$(call sources,proto))
