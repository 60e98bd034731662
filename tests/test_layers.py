"""Imports point down, and the tools are reached only by their public names."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import torchid

ROOT = Path(torchid.__file__).parent
# From the bottom up. A module may import its own layer and those before it.
LAYERS = [
    "_moved", "_torch_internals", "_messages", "_optional", "_devices", "_plots", "_numerics",
    "_storage", "_selectors", "_results", "_ops", "_api", "nn", "scipy_compat", "_data",
    "_modeling", "_selection", "_embeddings", "data_selection", "lora", "evaluation", "cli",
    "__main__",
]  # fmt: skip
LORA_LAYERS = [
    "_layers",
    "_report",
    "_saving",
    "_initialization",
    "_extraction",
    "_fresh_adapter",
    "_folder_contents",
    "_acceptance",
    "_from_names",
]


def parts_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts[:-1] if parts[-1] == "__init__" else parts


TREES = {path: ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}
MODULES = {parts_of(path) for path in TREES}


def imports_of(path):
    """Also those inside functions, and those for type checkers."""
    package = path.parent.relative_to(ROOT).parts
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = package[: len(package) - node.level + 1]
            base += tuple(node.module.split(".")) if node.module else ()
            for name in (alias.name for alias in node.names):
                yield (*base, name) if (*base, name) in MODULES else base


# The package itself only names its version, and loads its public names on first use.
IMPORTS = {parts_of(path): set(imports_of(path)) - {()} for path in TREES if parts_of(path)}
PAIRS = [(module, other) for module, others in IMPORTS.items() for other in others]


def test_imports_point_down():
    assert [(a, b) for a, b in PAIRS if LAYERS.index(a[0]) < LAYERS.index(b[0])] == []
    inside = [(a[1], b[1]) for a, b in PAIRS if a[0] == b[0] == "lora" and a[1:] and b[1:]]
    assert [(a, b) for a, b in inside if LORA_LAYERS.index(a) < LORA_LAYERS.index(b)] == []


def test_there_is_no_cycle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) >= len(IMPORTS)


def test_the_tools_private_parts_stay_private():
    tools = ("data_selection", "lora", "evaluation")
    assert [(a, b) for a, b in PAIRS if b[0] in tools and a[0] != b[0] and b[1:]] == []


def test_a_classs_name_means_one_thing():
    nodes = (node for tree in TREES.values() for node in tree.body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []
