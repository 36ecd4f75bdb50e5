LIBMGMT := $(BUILD)/lib/libmgmt.a
LIBMGMT_LIBS := -ljansson -levent -levent_openssl -lssl -lcrypto -lcurl
$(LIBMGMT): $(call objects,$(call sources,mgmt) $(BUILD)/gen/web_files.c)

# The folder is a prerequisite so that removing a file counts as a change.
WEB_FILES := $(sort $(wildcard mgmt/web/*.*))
$(BUILD)/gen/web_files.c: mgmt/embed.sh $(WEB_FILES) $(wildcard mgmt/web)
	@mkdir -p $(@D)
	sh mgmt/embed.sh $(WEB_FILES) >$@
