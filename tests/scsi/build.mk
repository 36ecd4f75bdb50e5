# What the tests of the SCSI side share: the rig, and initiators that misbehave or come in crowds.
$(BUILD)/tests/unit-scsi $(BUILD)/tests/unit-block $(BUILD)/tests/fuzz-cdb $(BUILD)/tests/fuzz-forwarded: \
		$(call objects,tests/scsi/rig.c)
$(BUILD)/tests/unit-scsi: $(call objects,server/tgt/plugin/arena.c server/tgt/plugin/queues.c)

TEST_PROGRAMS += $(BUILD)/tests/reo-initiator
$(BUILD)/tests/reo-initiator: $(call objects,tests/scsi/initiator.c) $(LIBREO)
	$(link) -liscsi
