"""`python -m tools` is the same as `n2ogw`."""

from tools.cli import main

main(prog_name="n2ogw")
