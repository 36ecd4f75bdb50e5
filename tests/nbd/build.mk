# The NBD front end's unit tests and its fuzz target reach it through a stream in memory.
$(BUILD)/tests/unit-nbd $(BUILD)/tests/fuzz-nbd: $(call objects,tests/scsi/rig.c tests/nbd/pipe.c)
