import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torchsej"
LAYERS = ["data", "models", "filters", "inference", "pricing", "analysis", "runs", "report", "cli"]


def test_imports_point_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for level, layer in enumerate(LAYERS):
        above = tuple(f"torchsej.{name}" for name in LAYERS[level + 1 :])
        for path in (PACKAGE / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    names = [
                        f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names
                    ]
                    assert not any(name.startswith(above) for name in names), path
