import ast
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import torchsej as sej

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torchsej"
LAYERS = ["data", "models", "filters", "inference", "pricing", "analysis", "report", "runs", "cli"]


def imported(folder):
    """Each file below `folder`, with the full name of all that it imports, for types or in functions too."""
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


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


@cache
def import_graph():
    """Each module, with those of ours that it imports. The package's own lazy index is left out."""
    graph = {module_name(path): set() for path in PACKAGE.rglob("*.py")}
    for path, name in imported(PACKAGE):
        module = name if name in graph else name.rpartition(".")[0]
        if module in graph and module_name(path) not in ("torchsej", module):
            graph[module_name(path)].add(module)
    return graph


def imports_between(source, target):
    """The imports from the modules whose names begin in one way to those whose names begin in another."""
    return {
        (module, name)
        for module, names in import_graph().items()
        for name in names
        if module.startswith(f"torchsej.{source}") and name.startswith(f"torchsej.{target}")
    }


def test_no_modules_import_each_other_in_a_circle():
    graph = import_graph()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)  # a circle raises, and is named


def test_the_folders_inside_inference_point_one_way():
    order = ["", "sampling", "execution", "methods"]  # the first stands for the layer's own modules
    assert {path.parent.name for path in PACKAGE.glob("inference/*/__init__.py")} == set(order[1:])

    def level(module):
        folder = module.removeprefix("torchsej.inference").strip(".").partition(".")[0]
        return order.index(folder) if folder in order else 0

    assert not [pair for pair in imports_between("inference", "inference") if level(pair[0]) < level(pair[1])]


def test_the_sampler_sees_no_model_and_no_filter():
    assert not imports_between("inference.sampling", "models")
    used = {name for _, name in imports_between("inference.sampling", "filters")}
    assert used <= {"torchsej.filters.resampling"}


def test_a_back_end_knows_nothing_of_its_callers_and_the_trace_nothing_of_a_back_end():
    back_ends = ("fused", "triton")
    assert {path.parent.name for path in PACKAGE.glob("filters/*/__init__.py")} == {"tracing", *back_ends}
    for back_end in back_ends:
        for other in ("filtering", "particle_filter", *({*back_ends} - {back_end})):
            importers = {module for module, _ in imports_between(f"filters.{back_end}", f"filters.{other}")}
            assert importers <= {"torchsej.filters.triton.offline"}  # a tool that calls the back end
        assert not imports_between("filters.tracing", f"filters.{back_end}")
    callers = {module for module, _ in imports_between("", "filters.fused") if ".fused" not in module}
    assert callers == {"torchsej.filters.filtering"}


def test_no_module_imports_anothers_underscored_names():
    names = [(path, name) for path, name in imported(PACKAGE) if name.startswith("torchsej")]
    assert not [(path, name) for path, name in names if "._" in name and not name.endswith("__")]


def test_experiments_and_examples_use_the_public_interface_alone():
    public = {"torchsej", "torchsej.cli.main.main", *(f"torchsej.{name}" for name in sej.__all__)}
    for folder in ("experiments", "examples"):
        ours = {name for _, name in imported(ROOT / folder) if name.startswith(("torchsej", "tests"))}
        assert ours and ours <= public
