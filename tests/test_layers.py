"""Imports point to the same row of the table in docs/architecture.md, or to an earlier one."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def is_module(name):
    return name in {path.stem for path in (ROOT / "jaxii").iterdir()}


def imports():
    found = {}
    for path in (ROOT / "jaxii").rglob("*.py"):
        owner = path.relative_to(ROOT / "jaxii").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxii"):
                names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                names = [name if is_module(name) else "api" for name in names]
                found.setdefault(owner, set()).update(set(names) - {owner})
    return {owner: names for owner, names in found.items() if not owner.startswith("__")}


def test_imports_follow_the_documented_layers_without_cycles():
    table = (ROOT / "docs" / "architecture.md").read_text().split("## Layers")[1].split("##")[0]
    rows = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    level = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)/?`", row)}
    graph = imports()
    assert [(a, b) for a, names in graph.items() for b in names if level[b] > level[a]] == []
    graphlib.TopologicalSorter(graph).prepare()
