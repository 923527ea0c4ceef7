import ast
from pathlib import Path

import torchsej as sej

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torchsej"
LAYERS = ["data", "models", "filters", "inference", "pricing", "analysis", "runs", "report", "cli"]


def imported(folder):
    """Each file below `folder`, with the full name of each thing that it imports."""
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                for alias in node.names:
                    yield path, f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")


def test_imports_point_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for level, layer in enumerate(LAYERS):
        above = ("experiments", "tests", *(f"torchsej.{name}" for name in LAYERS[level + 1 :]))
        assert not [(path, name) for path, name in imported(PACKAGE / layer) if name.startswith(above)]


def test_experiments_and_examples_use_the_public_interface_alone():
    public = {"torchsej", "torchsej.cli.main.main", *(f"torchsej.{name}" for name in sej.__all__)}
    for folder in ("experiments", "examples"):
        ours = {name for _, name in imported(ROOT / folder) if name.startswith(("torchsej", "tests"))}
        assert ours and ours <= public
