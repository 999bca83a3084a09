.PHONY: install-central uninstall-central
install-central: ## Install or upgrade central's services; DESTDIR=folder stages them
	PYTHON=$(PYTHON) DESTDIR="$(DESTDIR)" systemd/install.sh install central

uninstall-central: ## Remove central's services, and keep data and settings
	DESTDIR="$(DESTDIR)" systemd/install.sh uninstall central
