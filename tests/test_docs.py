"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from docs.reference import generate
from torchsej.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
BLOCK = re.compile(r"^```(python|console|yaml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("error::torchsej.ConvergenceWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.stem
)
def test_examples_run(page, tmp_path, monkeypatch):
    """Python is executed, `$ torchsej` lines are run, and YAML that opens with `# name.yaml` is saved."""
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "example"}
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(text, str(page), "exec"), scope)
        elif language == "console":
            for command in re.findall(r"^\$ torchsej (.*)", text, re.MULTILINE):
                assert main(shlex.split(command)) == 0, command
        elif name := re.match(r"# (\w+\.yaml)", text):
            Path(name[1]).write_text(text)


@every_page
def test_links_lead_somewhere_and_the_readme_lists_the_page(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
    assert page == PAGES[0] or page.relative_to(ROOT).as_posix() in PAGES[0].read_text("utf-8")


@pytest.mark.parametrize("path", generate.PAGES, ids=lambda path: path.stem)
def test_the_reference_is_that_of_the_code(path):
    assert path.read_text("utf-8") == generate.PAGES[path](), "Run `make reference`."
