# Debian's kernel and open-iscsi under QEMU, against a real reod. It is slow, so `make test` leaves it out.
.PHONY: test-vm
test-vm:
	@deploy/setup.sh test vm
	+@$(MAKE_PARALLEL) all $(BUILD)/vm/initrd
	BUILD=$(BUILD) tests/vm/kernel_initiator.sh

$(BUILD)/vm/initrd: tests/vm/image.sh tests/vm/init
	tests/vm/image.sh $(@D)
