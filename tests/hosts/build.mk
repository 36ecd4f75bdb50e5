# The manual's recipes with real guests and libvirt, and lintian. They are slow and need large packages, so `make test` leaves them out.
.PHONY: test-hosts
test-hosts:
	@deploy/setup.sh test vm hosts
	+@$(MAKE_PARALLEL) deb $(BUILD)/hosts/debian.qcow2
	+@$(MAKE_PARALLEL) test-programs
	BUILD=$(BUILD) tests/hosts/lintian.sh
	BUILD=$(BUILD) tests/hosts/guests.sh

$(BUILD)/hosts/debian.qcow2: tests/hosts/guest_image.sh tests/vm/console.sh
	tests/hosts/guest_image.sh $@
