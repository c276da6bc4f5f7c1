"""The manual against the code: its links, its table of topics, and its commands."""

import re
import shlex
from pathlib import Path

import pytest

from bridge.cli.main import COMMANDS, _parser
from bridge.feeds import FEEDS
from bridge.records.schemas import LATEST, full_name, topics_of

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_FEEDS = {
    "AIS": {"options-ais", "emerald-ais"},
    "Options AIS": {"options-ais"},
    "Equities": {"pearl-equities-tom"},
    "ToM": {"options-tom", "pearl-options-tom", "emerald-tom", "sapphire-tom"},
    "cToM": {"options-ctom", "emerald-ctom", "sapphire-ctom"},
    "all": set(FEEDS),
}


def blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def command_lines(page: Path) -> list[str]:
    """The lines of its shell blocks that call `miax-bridge`."""
    return [line for line in "".join(blocks(page, "sh")).splitlines() if line.startswith("miax-bridge ")]


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_table_of_topics_is_the_codes():
    text = (ROOT / "docs/topics.md").read_text().partition("## The topics")[2].partition("\n## ")[0]
    rows = [
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("| `")
    ]
    for feed in FEEDS.values():
        specs = topics_of(feed)
        own = [row for row in rows if any(feed.name in _FEEDS[group] for group in row[1].split(", "))]
        assert {row[0] for row in own} | {row[0] + LATEST for row in own if row[2]} == set(specs)
        for name, *_, schema in own:
            assert len(specs[name].schemas) > 1 or f"/{full_name(specs[name].schemas[0])}.avsc" in schema


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_parse(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (linked := page.parent / target if target else page).exists(), target
        assert not anchor or anchor in anchors(linked), (target, anchor)
    for line in command_lines(page):
        _, *arguments = shlex.split(re.split(r" (?:2?>+|\|) ", line)[0], comments=True)
        assert _parser(arguments[0]).parse_args(arguments).command in COMMANDS


def test_the_table_of_feeds_is_the_codes():
    rows = re.findall(r"^\| `([a-z-]+)` \| (\d+)", (ROOT / "docs/feeds.md").read_text(), re.MULTILINE)
    assert {name: int(channels) for name, channels in rows} == {name: feed.channels for name, feed in FEEDS.items()}


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []


def test_nothing_is_installed_from_a_registry():
    sources = [*PAGES, *(ROOT / "bridge").rglob("*.py"), *(ROOT / "examples").glob("*.py")]
    assert [one.name for one in sources if re.search(r"pip install ['\"]?miax", one.read_text())] == []
