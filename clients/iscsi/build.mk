LIBINITIATOR := $(BUILD)/lib/libinitiator.a
LIBINITIATOR_LIBS := -liscsi -ljansson
$(LIBINITIATOR): $(call objects,$(call sources,clients/iscsi))
