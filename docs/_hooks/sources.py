"""Brings what lies outside `docs/` into the site: the README as its home, and a page for each file that is linked.

A link whose text is a name in backticks leads to the line that defines it, and the build fails if none does.
"""

import logging
import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS, README = ROOT / "docs", ROOT / "README.md"
LINK = re.compile(r"\[([^\]]*)\]\(([^)#:]+)(#[^)]*)?\)")
LANGUAGES = {".py": "python", ".rs": "rust", ".yml": "yaml"}

log = logging.getLogger("mkdocs.hooks.sources")


def _page_of(path: Path) -> Path:
    if path == README:
        return DOCS / "index.md"
    # MkDocs leaves out folders that begin with a dot.
    parts = [part.lstrip(".") for part in path.relative_to(ROOT).parts]
    return path if path.is_relative_to(DOCS) else DOCS.joinpath("source", *parts[:-1], f"{parts[-1]}.md")


def _listing(path: Path) -> str:
    options = f'{LANGUAGES.get(path.suffix, "text")} linenums="1"'
    heading = f"---\nsearch: {{exclude: true}}\nhide: [toc]\n---\n\n# {path.relative_to(ROOT).as_posix()}"
    return f"{heading}\n\n````{options}\n{path.read_text(encoding='utf-8')}````\n"


def _line_of(name: str, path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    if found := re.search(rf"\b(def|class|fn|struct) {name}\b", text):
        line = text.count("\n", 0, found.start()) + 1
        return f"#__codelineno-0-{line}"
    log.warning("%s does not define %s", path.relative_to(ROOT), name)
    return ""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked = {README}
    for page in [README, *DOCS.rglob("*.md")]:
        linked |= {(page.parent / link[2]).resolve() for link in LINK.finditer(page.read_text(encoding="utf-8"))}
    for path in sorted(path for path in linked if path.is_file() and not path.is_relative_to(DOCS)):
        content = path.read_text(encoding="utf-8") if path == README else _listing(path)
        files.append(File.generated(config, _page_of(path).relative_to(DOCS).as_posix(), content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri.startswith("source/"):
        return markdown
    own = DOCS / page.file.src_uri
    folder = ROOT if own == _page_of(README) else own.parent

    def moved(link: re.Match[str]) -> str:
        path, anchor = (folder / link[2]).resolve(), link[3] or ""
        if not path.is_file():
            return link[0]
        if path.suffix in LANGUAGES and (name := re.fullmatch(r"`(\w+)`", link[1])):
            anchor = _line_of(name[1], path)
        return f"[{link[1]}]({Path(os.path.relpath(_page_of(path), own.parent)).as_posix()}{anchor})"

    return LINK.sub(moved, markdown)


def on_page_content(content: str, page: Page, **_: object) -> None:
    # MkDocs checks the links against these, and does not look inside a block of code.
    page.present_anchor_ids = {*(page.present_anchor_ids or ()), *re.findall(r'id="(__codelineno[-\d]*)"', content)}
