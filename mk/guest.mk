GUEST := build/guest

.PHONY: guest guest-packages
guest: $(READY) $(GUEST)/card.img ## Follow the manual in a throw-away QEMU guest; needs root
	$(VENV)/bin/pytest -v -x --timeout 3600 --durations 5 tests/guest/follow_the_manual.py

guest-packages:
	tests/install-system-packages mmdebstrap debian-archive-keyring qemu-system-x86 kmod cpio xz-utils openssh-client

$(GUEST)/card.img: tests/guest/build-image tests/guest/pi_board.c | guest-packages
	tests/guest/build-image $(GUEST)
