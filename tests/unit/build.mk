# Every tests/unit/NAME/ folder is one CUnit program, $(BUILD)/tests/unit-NAME.
UNIT_LIBS := -lcunit -ljansson -levent -levent_openssl -lssl -lcrypto -luring -lblkid -lprotobuf-c -lcurl \
	$(LIBREO_LIBS) -lpthread -lm
define unit_program
TEST_PROGRAMS += $(BUILD)/tests/unit-$(1)
$(BUILD)/tests/unit-$(1): $(call objects,$(call sources,tests/unit/$(1)) tests/unit/main.c) \
		$(LIBSERVER) $(LIBMGMT) $(LIBBACKEND) $(LIBPROTO) $(LIBREO)
	$$(link) $(UNIT_LIBS)
endef
$(foreach name,$(notdir $(patsubst %/,%,$(wildcard tests/unit/*/))),$(eval $(call unit_program,$(name))))
