VENV_313 := build/venv-3.13
GATEWAY_TESTS := tests/config tests/drivers/modbus tests/buffer tests/gateway \
	$(wildcard $(addprefix tests/,drivers/test_*.py tools/test_commands.py tools/test_doctor*.py tools/test_start.py))

.PHONY: test-3.13
test-3.13: $(VENV_313)/.installed system-packages ## Run the gateway's tests on Raspberry Pi OS's Python, 3.13
	$(VENV_313)/bin/python -m compileall -q $(PACKAGES)
	$(VENV_313)/bin/pytest $(IN_PARALLEL) -rs $(GATEWAY_TESTS)

$(VENV_313)/.installed: pyproject.toml constraints.txt | $(VENV)/bin/python
	python=$$(tests/python-3.13 build/python-3.13) && "$$python" -m venv --clear --without-pip $(VENV_313)
	$(VENV)/bin/python -m pip --python $(VENV_313) install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@
