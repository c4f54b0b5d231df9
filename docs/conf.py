"""Build this manual as a site, with references that are made from the code: `make docs`."""

import importlib
import inspect
from typing import Any

import typer
from docutils.nodes import Node
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import dtc
from dtc.cli import app

project, release = "dtc", dtc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "dtc: rainfall hazard", False
myst_heading_anchors = 4
autodoc_typehints = "none"  # each docstring gives the types in words
default_role = "literal"
napoleon_google_docstring, napoleon_use_rtype = False, False
smartquotes = False  # or an option's two hyphens would become a dash


class PublicApi(SphinxDirective):
    """Every public name of `dtc` and of its packages."""

    def run(self) -> list[Node]:
        packages = [f"dtc.{name}" for name in dtc.__all__ if inspect.ismodule(getattr(dtc, name))]
        lines = []
        for package in ["dtc", *packages]:
            module = importlib.import_module(package)
            lines += [f"## {package}", "```{eval-rst}"]
            for name in module.__all__:
                if callable(one := getattr(module, name)):
                    lines += [f".. auto{'class' if inspect.isclass(one) else 'function'}:: {package}.{name}", ""]
            lines += ["```"]
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


class CommandHelp(SphinxDirective):
    """The `--help` of every command."""

    def run(self) -> list[Node]:
        return self.parse_text_to_nodes(_help(typer.main.get_command(app), "dtc"), allow_section_headings=True)


def _help(command: Any, words: str) -> str:
    if hasattr(command, "commands"):
        return "\n".join(_help(one, f"{words} {name}") for name, one in command.commands.items())
    context = command.context_class(command, info_name=words, terminal_width=88)
    return f"## {words}\n\n```text\n{command.get_help(context)}\n```\n"


def setup(sphinx: Sphinx) -> None:
    sphinx.add_directive("public-api", PublicApi)
    sphinx.add_directive("command-help", CommandHelp)
