"""Every link in the manual leads to a file, and to a heading if it names one."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def prose_of(page):
    """The page without its fenced blocks, in which `#` and `](` mean other things."""
    text = page.read_text(encoding="utf-8")
    return re.sub(r"^```.*?^```$", "", text, flags=re.MULTILINE | re.DOTALL)


def anchors_of(page):
    """The anchors that GitHub makes of the page's headings."""
    headings = re.findall(r"^#+ (.*)$", prose_of(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    """Each link within the project, as a file and an anchor. The anchor can be empty."""
    links = []
    for target in re.findall(r"\]\(([^)]+)\)", prose_of(page)):
        if "://" in target:
            continue
        path, _, anchor = target.partition("#")
        file = (page.parent / path).resolve() if path else page.resolve()
        links.append((file, anchor))
    return links


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_every_link_leads_somewhere(page):
    for file, anchor in links_of(page):
        assert file.exists(), f"there is no {file}"
        if anchor:
            assert anchor in anchors_of(file), f"{file} has no heading for #{anchor}"


@pytest.mark.parametrize("index", [ROOT / "README.md", DOCS / "README.md"], ids=["readme", "index"])
def test_every_page_is_listed(index):
    listed = {file for file, _ in links_of(index)}
    others = {page.resolve() for page in DOCS.rglob("*.md") if page != index}
    assert not others - listed


def test_every_picture_is_shown():
    shown = {file for page in PAGES for file, _ in links_of(page)}
    pictures = {picture.resolve() for picture in (DOCS / "images").iterdir()}
    assert not pictures - shown
