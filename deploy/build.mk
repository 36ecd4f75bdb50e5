PREFIX ?= /usr/local
UNITDIR ?= $(PREFIX)/lib/systemd/system
# Outside the system's own prefixes nothing is written to /etc, unless an earlier installation has its settings there.
SYSCONFDIR ?= $(if $(filter /usr /usr/local,$(PREFIX:/=))$(shell grep -ls ' /etc/reo/' "$(DESTDIR)$(UNITDIR)/reod.service"),,$(PREFIX))/etc
DEB_DIR ?= $(BUILD)
# With the commit's time, because apt does not replace a package by another of the same version.
DEB_VERSION ?= $(VERSION)$(shell TZ=UTC git log -1 --format=+%cd --date=format-local:%Y%m%d.%H%M%S 2>/dev/null)

# Under sudo the build is still the user's, or their next `make` could not write to it.
AS_CHECKOUT_OWNER = $(if $(and $(filter 0,$(shell id -u)),$(filter $(SUDO_USER),$(shell stat -c %U .))),runuser -u $(SUDO_USER) --)

.PHONY: install install-files uninstall deb deb-proxmox
install:
	@deploy/setup.sh run
	@echo "Building in $(BUILD)/"
	+@$(AS_CHECKOUT_OWNER) $(MAKE_PARALLEL) all
	+@$(MAKE_PARALLEL) install-files
	@echo "Installed in $(DESTDIR)$(PREFIX). Next: man reod"

# Like a purge of the package, it keeps the state directory. It keeps the settings too.
uninstall:
	@cd "$(DESTDIR)$(PREFIX)" && rm -rf lib/reo share/doc/reo share/bash-completion/completions/reoctl \
		$(foreach name,$(notdir $(filter-out %.so,$(PROGRAMS))),bin/$(name) share/man/man[18]/$(name).[18])
	@rm -f $(foreach unit,$(notdir $(wildcard deploy/systemd/*.service)),"$(DESTDIR)$(UNITDIR)/$(unit)")
	@echo "Removed from $(DESTDIR)$(PREFIX)."

install-files: $(PROGRAMS)
	install -D -t "$(DESTDIR)$(PREFIX)/bin" $(filter-out %.so,$(PROGRAMS))
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/lib/reo" $(filter %.so,$(PROGRAMS))
	deploy/install-data.sh $(BUILD)/bin "$(DESTDIR)" "$(PREFIX)" "$(UNITDIR)" "$(SYSCONFDIR)"

deb: deb-proxmox
	@deploy/setup.sh deb
	@echo "Building in $(BUILD)/"
	@rm -f $(BUILD)/reo_*.deb
	+@stage=$$(mktemp -d) && trap 'rm -rf "$$stage"' EXIT && \
		$(MAKE_PARALLEL) install-files DESTDIR="$$stage/debian/reo" PREFIX=/usr UNITDIR=/usr/lib/systemd/system \
			SYSCONFDIR=/etc && \
		deploy/debian/pack.sh reo "$$stage" $(DEB_VERSION) "$(DEB_DIR)"

# It compiles nothing, so it can be made on a Proxmox node.
deb-proxmox:
	@mkdir -p "$(DEB_DIR)" && rm -f $(BUILD)/reo-proxmox_*.deb
	@stage=$$(mktemp -d) && trap 'rm -rf "$$stage"' EXIT && usr=$$stage/debian/reo-proxmox/usr && \
		install -D -m 644 -t "$$usr/share/doc/reo-proxmox" docs/proxmox.md docs/initiators.md && \
		mkdir "$$usr/share/perl5" && cp -r deploy/proxmox/PVE "$$usr/share/perl5" && \
		deploy/debian/pack.sh reo-proxmox "$$stage" $(DEB_VERSION) "$(DEB_DIR)"
