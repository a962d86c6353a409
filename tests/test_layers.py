"""Imports point one way, in the order that docs/architecture.md gives."""

import ast
import re

from support import ROOT


def test_each_package_imports_only_those_on_later_rows():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("| Package |")[1].split("\n\n")[0]
    rows = [re.findall(r"`(\w+)`", line.split("|")[1]) for line in table.splitlines()[2:]]
    rank = {name: number for number, names in enumerate(rows) for name in names}

    def package(dotted):
        parts = dotted.split(".")
        return parts[1] if parts[0] == "rtcontrol" and len(parts) > 1 else parts[0]

    seen = set()
    for path in (*ROOT.glob("rtcontrol/*/**/*.py"), *ROOT.glob("firmware_sim/[!_]*.py")):
        own = package(".".join(path.relative_to(ROOT).parts))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [node.module] if isinstance(node, ast.ImportFrom) else []
            names += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for other in {package(name) for name in names} & rank.keys() - {own}:
                assert rank[other] > rank[own], f"{path.relative_to(ROOT)} imports {other}"
                seen.add(other)
    assert len(seen) >= len(rank) - 1
