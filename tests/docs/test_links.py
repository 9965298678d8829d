"""Links between the pages, and the code's pointers to them, lead somewhere."""

import re
from pathlib import Path

import pytest

TOP = Path(__file__).resolve().parents[2]
PAGES = [TOP / "README.md", TOP / "CONTRIBUTING.md", *sorted(TOP.glob("docs/**/*.md"))]


def without_fences(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", without_fences(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    prose = re.sub(r"`[^`\n]*`|^    .*", "", without_fences(page), flags=re.MULTILINE)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        yield (page.parent / path).resolve() if path else page, anchor


def leads_somewhere(target, anchor):
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(TOP)))
def test_links_and_their_anchors_resolve(page):
    assert [link for link in links(page) if not leads_somewhere(*link)] == []


def test_every_page_can_be_reached_from_the_readme():
    reached = [TOP / "README.md"]
    for page in reached:
        reached += {target for target, _ in links(page) if target in PAGES} - set(reached)
    assert set(reached) == set(PAGES)


def test_the_pages_that_the_code_names_exist():
    sources = [
        path
        for folder in ("codecs", "squashfs_py", "tools")
        for path in (TOP / folder).rglob("*")
        if path.suffix in (".py", ".c", ".h")
    ]
    named = {name for path in sources for name in re.findall(r"\bdocs/[\w/-]+\.md", path.read_text())}
    in_examples = {"docs/index.md"}  # a file of the user's, in --help
    assert {name for name in named if not (TOP / name).exists()} == in_examples
