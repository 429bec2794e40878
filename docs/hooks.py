"""Adds the README and the notebooks to the site. In the repository they lie outside docs/."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages: dict[str, str | bytes] = {"index.md": (ROOT / "README.md").read_text("utf-8")}
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, made = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        parts = {f"{path.stem}.md": text, **made["outputs"]}
        pages |= {f"notebooks/{name}": content for name, content in parts.items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """On the site, docs/ is the root, and each notebook is a page under it."""
    markdown = re.sub(r"\]\((\.\./)?docs/", r"](\1", markdown)
    return re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)
