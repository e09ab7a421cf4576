"""MkDocs hooks: the pages at the project's root, and a reference made from the docstrings."""

import importlib
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
_ROOT_PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": None,
    "CHANGELOG.md": None,
    "LICENSE": None,
}
_MODULES = ("robustcv", "robustcv.views", "robustcv.compat", "robustcv.sklearn")
_NAMES = {
    "robustcv.compat": ("findHomography", "estimateAffinePartial2D", "estimateAffine2D"),
    "robustcv.sklearn": ("SketchedRegressor",),
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that are not in docs/."""
    for name, address in _ROOT_PAGES.items():
        text = re.sub(r'(\]\(|src=")docs/', r"\1", (ROOT / name).read_text("utf-8"))
        files.append(File.generated(config, address or name, content=text))
    files.append(File.generated(config, "reference.md", content=_reference()))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point the links that leave docs/ at those pages, and leave those to source as text."""
    for name, address in _ROOT_PAGES.items():
        markdown = markdown.replace(f"](../{name}", f"]({address or name}")
    return re.sub(r"\[([^]]*)\]\(\.\./apps/[^)]*\)", r"\1", markdown)


def _reference() -> str:
    parts = ["# Reference"]
    for module in _MODULES:
        names = _NAMES.get(module) or importlib.import_module(module).__all__
        parts += [f"## {module}", *(f"::: {module}.{name}" for name in names)]
    return "\n\n".join(parts)
