"""MkDocs hooks. They add the README, the files that the manual links to, and a reference from the docstrings."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import il7jax

ROOT = Path(__file__).parent.parent
LINKED = ("LICENSE", "CHANGELOG.md", "CITATION.cff", "notebooks/*.ipynb", "examples/*.py")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    reference = "# Reference\n\n" + "".join(f"::: il7jax.{name}\n\n" for name in sorted(il7jax.__all__, key=str.lower))
    files.append(File.generated(config, "reference.md", content=reference))
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for pattern in LINKED:
        for path in ROOT.glob(pattern):
            files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """On the site, the pages and the repository's files all lie in one folder."""
    return markdown.replace("](docs/", "](").replace("](../README.md", "](index.md").replace("](../", "](")
