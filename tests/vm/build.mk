# Debian's kernel, open-iscsi, nbd-client and systemd under QEMU. These are slow, so `make test` leaves them out.
.PHONY: test-vm test-vm-server
test-vm:
	@deploy/setup.sh test vm
	+@$(MAKE_PARALLEL) all $(BUILD)/vm/initrd
	BUILD=$(BUILD) tests/vm/kernel_initiator.sh
	BUILD=$(BUILD) tests/vm/kernel_nbd.sh
	BUILD=$(BUILD) tests/vm/failover.sh

$(BUILD)/vm/initrd: tests/vm/image.sh tests/vm/init tests/vm/console.sh
	tests/vm/image.sh $(@D)

test-vm-server:
	@deploy/setup.sh test vm
	+@$(MAKE_PARALLEL) deb
	+@$(MAKE_PARALLEL) $(BUILD)/vm-server/disk
	BUILD=$(BUILD) tests/vm/server.sh

$(BUILD)/vm-server/disk: tests/vm/server_image.sh tests/vm/console.sh
	tests/vm/server_image.sh $(@D) $(BUILD)/reo_*.deb
