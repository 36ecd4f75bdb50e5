LIBBACKEND := $(BUILD)/lib/libbackend.a
LIBBACKEND_LIBS := -luring -lblkid -ljansson -levent -lpthread $(LIBPROTO_LIBS)
$(LIBBACKEND): $(call objects,$(call sources,backend))
