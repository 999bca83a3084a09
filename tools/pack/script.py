"""Builds the verifier's single file `check.py` from `central.recalculation` and `tools.pack.checker`.

Each module becomes one section of the script, headed by its docstring as a comment. Imports between these
modules are dropped, and all other imports are gathered at the top.
"""

import ast
from collections import defaultdict
from importlib import resources

# The modules of each package, in the order of the script. A module comes after those that it uses.
_MODULES = {
    "central.recalculation": "units formulas site blocks totalisers over_range traces samples record_values parallel",
    "tools.pack.checker": "files plant_file chains corrections estimates hours imports tonnes comparison "
    "totals reports main",
}
_OPENING = '''"""Checks this pack without the software that made it: python check.py [FOLDER] --key=KEY

The script verifies the signatures of the gateway's records, recalculates every hourly mean from the raw
samples, calculates the tonnes, and compares them with the reports. It reads the pack and writes nothing.

It needs Python 3.11 or later, NumPy, python-calamine, and either PyNaCl or cryptography. formats.md describes
the files of the pack. To review the code, start at the function `main`, at the end of this file.
"""

import os
import sys

# A file in the pack must not be able to replace a library, so neither its folder nor this one is searched.
_UNTRUSTED = {os.path.realpath(path) for path in (os.path.dirname(__file__), "", *sys.argv[1:])}
sys.path[:] = [path for path in sys.path if os.path.realpath(path) not in _UNTRUSTED]
'''
_CLOSING = 'if __name__ == "__main__":\n    sys.exit(main(Path(__file__).parent))\n'


def check_script() -> str:
    """Return the source text of `check.py`."""
    import_statements: set[str] = set()
    names_by_module: defaultdict[str, set[str]] = defaultdict(set)  # for "from module import names"
    sections = []
    for package, modules in _MODULES.items():
        for module in modules.split():
            source = resources.files(package).joinpath(f"{module}.py").read_text(encoding="utf-8")
            tree = ast.parse(source)
            imports = [node for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
            for node in imports:
                if isinstance(node, ast.Import):
                    import_statements.add(ast.unparse(node))
                elif node.module and not node.module.startswith(tuple(_MODULES)):
                    names_by_module[node.module] |= {alias.name for alias in node.names}
            last_of_header = imports[-1] if imports else tree.body[0]  # the last import, or the docstring
            body = "\n".join(source.splitlines()[last_of_header.end_lineno :]).strip()
            sections.append(f"{_section_heading(tree)}\n\n{body}\n")
    import_lines = sorted(import_statements - {"import os", "import sys"})
    for module, names in sorted(names_by_module.items()):
        import_lines.append(f"from {module} import {', '.join(sorted(names))}")
    return "\n\n".join([_OPENING + "\n" + "\n".join(import_lines) + "\n", *sections, _CLOSING])


def _section_heading(tree: ast.Module) -> str:
    """Return a module's docstring as a comment between two horizontal lines."""
    rule = "─" * 108
    lines = [rule, *(ast.get_docstring(tree) or "").splitlines(), rule]
    return "\n".join(f"# {line}".rstrip() for line in lines)
