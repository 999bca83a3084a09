# The checks of `make lint`, run from .venv so that their versions are the project's own.
# `make hooks` installs this.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        types: [python]
        pass_filenames: false
      - id: lint-imports
        name: layering of packages
        entry: .venv/bin/lint-imports
        language: system
        types: [python]
        pass_filenames: false
