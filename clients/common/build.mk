LIBCLIENT := $(BUILD)/lib/libclient.a
LIBCLIENT_LIBS := -lcurl -ljansson
$(LIBCLIENT): $(call objects,$(call sources,clients/common mgmt/common))
