"""`miax-bridge init`, judged by loading what it writes."""

import re
import sys

import pytest

from bridge.cli.main import main
from bridge.config import load_config
from bridge.feeds import FEEDS
from tests.config.tables import BARE, CHANNELS, CLEAN, FORMS, OTHER, SPLIT, workbook


@pytest.fixture
def init(tmp_path, capsys, monkeypatch):
    for name in ("USER", "COMPUTER", *(f"{feed.upper().replace('-', '_')}_PROTOCOL" for feed in FEEDS)):
        monkeypatch.setenv(f"MIAX_{name}", "01234")

    def init(table, *options):
        if table is not None:
            (tmp_path / "table.csv").write_bytes(table if isinstance(table, bytes) else table.encode())
            options = ("--addresses", str(tmp_path / "table.csv"), *options)
        status = main(["init", *options])
        output = capsys.readouterr()
        (tmp_path / "bridge.yaml").write_text(output.out)
        return status, tmp_path / "bridge.yaml", output.err

    return init


@pytest.mark.parametrize("table", FORMS.values(), ids=FORMS)
def test_a_table_gives_its_channels(init, table):
    status, path, errors = init(table, "--feed", "Options-AIS")
    assert status == 0, errors
    feeds = load_config(path).model_dump(mode="json")["feeds"]
    assert {name: feed["channels"] for name, feed in feeds.items()} == {"options-ais": CHANNELS}


def test_every_channel_of_every_feed(init):
    rows = [
        f"{name},{number},239.255.{index}.{number}:5000,239.255.{index}.{number}:5001,h{index}:{number}"
        for index, (name, feed) in enumerate(FEEDS.items())
        for number in range(1, feed.channels + 1)
    ]
    _, path, _ = init("\n".join(["feed,channel,a,b,primary", *rows]))
    counts = {name: len(feed.channels) for name, feed in load_config(path).feeds.items()}
    assert counts == {name: feed.channels for name, feed in FEEDS.items()}


def test_what_was_passed_over_is_said(init):
    _, _, errors = init(SPLIT + "See the portal\n", "--feed", "options-ais")
    assert errors == "columns not used: 'Source IP'\nline 4 not used: 'See the portal'\noptions-ais: 2 channels\n"


def test_titles_name_the_feeds_of_their_tables(init):
    table = f"MIAX Options AIS\n{BARE}{OTHER.replace('TITLE', 'MIAX Emerald Options')}"
    assert init(table)[2] == "options-ais: 2 channels\nemerald-ais: 1 channel\n"
    assert init(table, "--feed", "emerald-ais")[2] == "2 rows of 'MIAX Options AIS' left out\nemerald-ais: 1 channel\n"


def test_a_workbook_says_what_it_needs(init, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    status, _, errors = init(FORMS["a workbook"])
    assert status == 2
    assert "needs openpyxl" in errors


def test_the_example_loads_and_its_comments_show_the_defaults(init):
    _, path, _ = init(None)
    config = load_config(path)
    text, count = re.subn(r"(?m)^( *)# (?!login|schema_registry|retransmission)(\w+: )", r"\1\2", path.read_text())
    path.write_text(text)
    assert count > 20
    assert load_config(path) == config


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("", ": has no heading row"),
        ("feed,channel,a\n", ": lists no channels"),
        (SPLIT, ":1: has no `feed` column; say which feed it is with --feed"),
        (b"PK\3\4\x14\0\6\0", ": is not a text file"),
        (CLEAN.replace(",b,", ",Line A,"), ":1: the columns 3 and 4, 'a' and 'Line A', both look like `a`"),
        (CLEAN.replace(",2,", ",1,"), ":3: channel 1 of options-ais is given twice, first on line 2"),
        (CLEAN.replace(",2,", ",25,"), ":3: options-ais has channels 1 to 24, not 25"),
        (CLEAN.replace(",2,", ",two,"), ":3: 'two' is not a channel's number"),
        (CLEAN.replace(":51002", ""), ":3: '239.255.1.2' has no port"),
        (CLEAN.replace("1.2:51002", "1.1:51001"), ":3: 239.255.1.1:51001 is on two channels"),
        (CLEAN.replace("127.0.0.1:52002", "239.255.9.9:1"), ":3: 239.255.9.9:1 is a multicast group"),
        (CLEAN.replace(",", "  "), ":3: has 4 cells under 6 headings"),
        (b"%PDF-1.7", ": is a PDF"),
        (CLEAN.replace("backup", "spare"), ":2: the column 'spare' holds the address '127.0.0.1:54001'"),
        (CLEAN.replace(",primary,backup", ""), ":2: the column 5 (with no heading) holds the address"),
        (CLEAN.replace("backup", "Symbols"), ":2: the column 'Symbols' holds the address"),
        ("options-ais,3,239.255.1.3:51003\n" + CLEAN, ":1: has an address, but no heading"),
        (CLEAN + "Total,,239.255.1.3:51003\n", ":4: 'Total' is not a feed"),
        ("Options AIS\n" + BARE + OTHER.replace("TITLE", "Chicago"), ":5: 'Chicago' may be a title"),
        ("AIS\n" + BARE, ":2: has no `feed` column; say which feed it is with --feed: emerald-ais, options-ais"),
        (
            "Options AIS\nChannel Line A Line B Backup\n1 239.255.1.1:1 127.0.0.1:2\n",
            ":3: has 3 cells, and it is unclear which words on line 2 head each",
        ),
        (
            workbook({"Options AIS": BARE.replace("239.255.2.1:53001", "=B2")}),
            ":2: in the sheet 'Options AIS', a formula",
        ),
        (CLEAN + "options-ais,3\n", ":4: channel 3 has no line"),
        ("feed,channel,a,port\noptions-ais,1,239.255.1.1,5.10E+04", ":2: '239.255.1.1:5.10E+04' needs a port"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "bytes",
)
def test_a_wrong_table_is_refused_with_its_line(init, table, expected):
    status, path, errors = init(table)
    assert (status, path.read_text()) == (2, "")
    assert f"table.csv{expected}" in errors
