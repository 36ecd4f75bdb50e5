LIBMGMT := $(BUILD)/lib/libmgmt.a
LIBMGMT_LIBS := -ljansson -levent -levent_openssl -lssl -lcrypto -lcurl
$(LIBMGMT): $(call objects,$(call sources,mgmt) $(BUILD)/gen/web_files.c)

# The folders are prerequisites so that removing a file counts as a change.
PREACT ?= /usr/share/nodejs/preact/src
WEB_FILES := $(sort $(wildcard mgmt/web/*.* mgmt/web/*/*.js))
$(BUILD)/gen/web_files.c: mgmt/embed.sh $(WEB_FILES) $(sort $(dir $(WEB_FILES))) $(wildcard $(PREACT)/*.js)
	@mkdir -p $(@D)
	sh mgmt/embed.sh $(PREACT) $(WEB_FILES) >$@
