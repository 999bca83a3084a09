"""Joins `central.recalculation` and `tools.pack.checker` into the one file `check.py`."""

import ast
from collections import defaultdict
from importlib import resources

# Each after those that it uses.
_PARTS = {
    "central.recalculation": "units formulas site blocks totalisers traces samples record_values parallel",
    "tools.pack.checker": "chains corrections hours comparison main",
}
_OPENING = '''"""Checks this pack without the software that made it: python check.py --key=KEY

It needs Python 3.11, NumPy, python-calamine, and PyNaCl or cryptography. It reads this folder, and writes
nothing. formats.md describes the files. Read it from `main`, at the end.
"""
'''
_CLOSING = 'if __name__ == "__main__":\n    sys.exit(main(Path(__file__).parent))\n'


def check_script() -> str:
    whole: set[str] = set()
    names: defaultdict[str, set[str]] = defaultdict(set)
    sections = []
    for package, modules in _PARTS.items():
        for module in modules.split():
            text = resources.files(package).joinpath(f"{module}.py").read_text(encoding="utf-8")
            tree = ast.parse(text)
            imports = [node for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
            for node in imports:
                if isinstance(node, ast.Import):
                    whole.add(ast.unparse(node))
                elif node.module and not node.module.startswith(tuple(_PARTS)):
                    names[node.module] |= {alias.name for alias in node.names}
            body = "\n".join(text.splitlines()[(imports or tree.body[:1])[-1].end_lineno :]).strip()
            sections.append(f"# ──── {ast.get_docstring(tree)}\n\n{body}\n")
    lines = [
        *sorted(whole),
        *(f"from {m} import {', '.join(sorted(own))}" for m, own in sorted(names.items())),
    ]
    return "\n\n".join([_OPENING + "\n" + "\n".join(lines) + "\n", *sections, _CLOSING])
