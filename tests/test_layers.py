import ast
import re
from functools import cache
from graphlib import TopologicalSorter
from itertools import permutations
from pathlib import Path

import torchsej as sej

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torchsej"


def imported(folder):
    """Each file below `folder`, with the full name of all that it imports, for types or in functions too."""
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                for alias in node.names:
                    yield path, f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")


def test_imports_point_down_the_list_in_the_manual():
    listed = re.findall(
        r"^\| `(\w+)` \|", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
    for level, layer in enumerate(listed):
        above = ("experiments", "tests", *(f"torchsej.{name}" for name in listed[:level]))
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


def test_no_folders_side_by_side_import_each_other_in_a_circle():
    folders = {module_name(path) for path in PACKAGE.rglob("__init__.py")} - {"torchsej"}
    graph = {folder: set() for folder in folders}
    for source, target in permutations(folders, 2):
        if source.rpartition(".")[0] == target.rpartition(".")[0] and imports_between(
            *(f"{name.removeprefix('torchsej.')}." for name in (source, target))
        ):
            graph[source].add(target)
    assert any(graph.values()) and set(TopologicalSorter(graph).static_order()) == folders


def test_the_folders_inside_inference_point_one_way():
    order = ["", "sampling", "execution", "methods"]  # the first stands for the layer's own modules

    def level(module):
        folder = module.removeprefix("torchsej.inference").strip(".").partition(".")[0]
        return order.index(folder) if folder in order else 0

    assert not [pair for pair in imports_between("inference", "inference") if level(pair[0]) < level(pair[1])]


def test_the_sampler_sees_no_model_and_no_filter():
    assert not imports_between("inference.sampling", "models")
    used = {name for _, name in imports_between("inference.sampling", "filters")}
    assert used <= {"torchsej.filters.resampling"}


def test_a_kernel_knows_nothing_of_its_callers_or_of_the_other_kernel():
    for kernel, other in permutations(("engines.cpu", "engines.gpu")):
        for unknown in ("filtering", "particle_filter", other):
            importers = {module for module, _ in imports_between(f"filters.{kernel}", f"filters.{unknown}")}
            assert importers <= {"torchsej.filters.engines.gpu.offline"}  # a tool that calls the kernel
    callers = {module for module, _ in imports_between("", "filters.engines.cpu") if ".cpu" not in module}
    assert callers == {"torchsej.filters.filtering"}


def test_no_module_imports_anothers_underscored_names():
    names = [(path, name) for path, name in imported(PACKAGE) if name.startswith("torchsej")]
    assert not [(path, name) for path, name in names if "._" in name and not name.endswith("__")]


def test_experiments_and_examples_use_the_public_interface_alone():
    public = {"torchsej", "torchsej.cli.main.main", *(f"torchsej.{name}" for name in sej.__all__)}
    for folder in ("experiments", "examples"):
        ours = {name for _, name in imported(ROOT / folder) if name.startswith(("torchsej", "tests"))}
        assert ours and ours <= public
