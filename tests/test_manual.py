import importlib
import re
from pathlib import Path

import pytest

from dtc.cli import app
from dtc.cli.commands import declared_in

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("package", ["", ".extremes", ".cyclones", ".analogues", ".fusion", ".hazard", ".report"])
def test_every_public_name_is_listed_and_explained(package):
    module, page = importlib.import_module(f"dtc{package}"), (ROOT / "docs/api.md").read_text()
    assert [name for name in module.__all__ if f"`{name}`" not in page or not getattr(module, name).__doc__] == []


def test_every_commands_help_has_an_example():
    assert [name for name, one in declared_in(app).items() if f"dtc {name}" not in one.function.__doc__] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == ["index.md"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], path


@pytest.mark.slow
def test_the_python_pages_example_runs(folder, capsys):
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)[0], {})
    assert "G001" in capsys.readouterr().out
    assert (folder / "table.csv").exists()
