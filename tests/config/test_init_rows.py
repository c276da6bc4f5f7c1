"""Whose rows `init --addresses` takes: titles, remarks, environments and sheets. Also ports that two lines share."""

import pytest

from bridge.config.addresses import parse_addresses
from bridge.errors import InputError
from tests.config.tables import workbook

HEADING = "Channel,A,B\n"
ONE, TWO = (f"{number},239.255.1.{number}:5000,239.255.2.{number}:5000\n" for number in (1, 2))
OURS = "MIAX Options AIS\n" + HEADING
EMERALD = "MIAX Emerald AIS\n" + HEADING


def read(table, feed="options-ais"):
    return parse_addresses(table if isinstance(table, bytes) else table.encode(), "table", feed)


def numbers(table, feed="options-ais"):
    return [channel.channel for channel in read(table, feed).feeds[feed]]


def with_column(heading, first, second):
    return f"{heading},{HEADING}{first},{ONE}{second},{TWO}"


@pytest.mark.parametrize(
    "remark",
    [
        "# Tom moved this one",
        "# taken from the Emerald AIS sheet",
        "# Emerald AIS\n#3,239.255.9.9:5000",
        "Note: the switch also carries ToM",
        "\u00a9 MIAX Sapphire is a trademark. Page 7",
        "Prepared for Example Equities Inc",
        "Checked by Tom",
        "Revision 3 Confidential",
        "Channels 2 to 24",
        "Symbols MSFT-ZZZ",
    ],
)
@pytest.mark.parametrize(
    "form", ["{0}\n{1}{2}{3}", "MIAX Options AIS\n{0}\n{1}{2}{3}", OURS + "{2}{0}\n{3}", OURS + "{2}{0}\n{1}{3}"]
)
def test_a_remark_changes_no_rows_feed(form, remark):
    table = form.format(remark, HEADING, ONE, TWO)
    if table.startswith("\u00a9"):  # Nothing else in the file says whose it is.
        with pytest.raises(InputError, match="may be a title"):
            read(table)
    else:
        assert numbers(table) == [1, 2]


@pytest.mark.parametrize(
    "table",
    [
        OURS + ONE + "MIAX Options AIS test bed\n" + HEADING + TWO,
        OURS + ONE + "Disaster recovery\n" + TWO,
        "Options AIS UAT\n" + HEADING + TWO + OURS + ONE,
        "Production\n" + OURS + ONE + "Test\n" + OURS + TWO,
        OURS + ONE + "OPRA,,\n" + TWO,
        OURS + ONE + "Cboe Options\n" + TWO,
        EMERALD + TWO + "MIAX AIS\n" + HEADING + ONE,
        "MIAX Options\n" + OURS + ONE + "Emerald AIS\nMIAX Options AIS\nEmerald AIS\n" + TWO,
        "MIAX Options\n" + OURS + ONE + EMERALD + ONE + "MIAX Options\n" + HEADING + TWO,
        OURS + ONE + "Channel,Emerald Line A,Emerald Line B\n" + TWO,
        with_column("Exchange", "XMIO", "EMLD"),
        with_column("Exchange", "MIAX", "Nasdaq"),
        with_column("Description", "Options AIS cloud 1", "Emerald AIS cloud 2"),
        with_column("Environment", "Prod", "Cert"),
        workbook({"Emerald": HEADING + TWO, "MIAX": HEADING + ONE}),
        workbook({"AIS": HEADING + ONE, "Copy": HEADING + TWO}, hidden="Copy"),
        workbook({"AIS": HEADING + ONE, "Emerald ToM": "RP,10.0.0.1\nChannel,A,Spare\n" + TWO}),
    ],
    ids=lambda table: None if isinstance(table, str) else "workbook",
)
def test_rows_that_are_not_ours_are_left_out_with_a_note(table):
    assert numbers(table) == [1]
    assert any(note.endswith("left out") for note in read(table).notes)


def test_a_file_about_one_environment_is_read():
    assert numbers("Options AIS test bed\n" + HEADING + ONE + TWO) == [1, 2]


def test_miax_is_any_exchange_where_no_other_is_named():
    assert numbers("MIAX AIS\n" + HEADING + ONE, "emerald-ais") == [1]
    assert numbers("MIAX AIS\n" + HEADING + ONE + EMERALD + TWO, "emerald-ais") == [2]


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (OURS + ONE + "Chicago\n" + TWO, ":4: 'Chicago' may be a title"),
        (OURS + ONE + "MIAX Options XYZ Feed\n" + TWO, ":4: 'MIAX Options XYZ Feed' may be a title"),
        (OURS + ONE + "The rows below are for Emerald\n" + TWO, ":4: 'The rows below"),
        (OURS + ONE + "Emerald channels as of May\n" + TWO, ":4: 'Emerald channels"),
        (OURS + ONE + "Used by the test system\n" + TWO, ":4: 'Used by"),
        (OURS + ONE + "# Emerald AIS\n" + TWO, ":4: the comment '# Emerald AIS' reads as a title"),
        (EMERALD + ONE + "Options / Pearl / Emerald\n" + HEADING + TWO, ":4: 'Options / Pearl"),
        (EMERALD + ONE + "MIAX Options\nPage 2\n" + HEADING + TWO, ":4: 'MIAX Options' may be"),
        (EMERALD + ONE + "MIAX\n" + HEADING + TWO, ":4: 'MIAX' may be"),
        ("MIAX Emerald Connectivity Guide\n" + HEADING + ONE, ":1: 'MIAX Emerald Connectivity Guide' may be"),
        ("Test\n" + HEADING + ONE + "DR\n" + TWO, ":5: is for disaster recovery, but rows above are for test"),
        (with_column("Exchange", "MIAX", "Acme"), ":3: 'Acme' is not a known exchange"),
        (with_column("Use", "Risk", "Emerald AIS as read by risk"), ":3: 'Emerald AIS as read by risk' may be"),
        (workbook({"Acme": HEADING + TWO, "AIS": HEADING + ONE}), ": the sheet 'Acme' may be another feed's"),
        (HEADING + ONE.replace("1,", "#REF!,", 1) + TWO, ":2: '#REF!' is not a channel's number"),
        ("Channel,A,Source\n" + ONE, ":2: the column 'Source' holds the address '239.255.2.1:5000'"),
        (",NY4,CH4\nChannel,Group,Group\n" + ONE, ":2: the columns 2 and 3, 'Group' and 'Group', both"),
        ("Channel,Options AIS A,Emerald AIS B\n" + ONE, ":1: the columns 'Options AIS A', 'Emerald AIS B' are of"),
        ("Channel,A,Port,B\n1,239.255.1.1,5000,239.255.2.1\n", ":2: '239.255.2.1' has no port"),
        ("Channel,A,B,Port A\n1,239.255.1.1,239.255.2.1,5000\n", ":2: '239.255.2.1' has no port"),
    ],
    ids=lambda value: None if isinstance(value, str) else "workbook",
)
def test_what_is_unclear_is_refused(table, expected):
    with pytest.raises(InputError) as refusal:
        read(table)
    assert f"table{expected}" in str(refusal.value)


@pytest.mark.parametrize(
    "table",
    [
        "Channel,A,B,Port\n1,239.255.1.1,239.255.2.1,5000\n2,239.255.1.2,,5000\n",
        "Channel,UDP Port,Group A,Group B\n1,5000,239.255.1.1,239.255.2.1\n",
        "Channel,Line,Group,Port\n1,A,239.255.1.1,5000\n,B,239.255.2.1,\n",
    ],
)
def test_both_lines_may_share_a_port(table):
    channel = read(table).feeds["options-ais"][0]
    assert (str(channel.a), str(channel.b)) == ("239.255.1.1:5000", "239.255.2.1:5000")


def test_a_table_titled_as_line_b_gives_line_b():
    [channel] = read("Options AIS Line B\nChannel,Group\n1,239.255.2.1:5000\n").feeds["options-ais"]
    assert (channel.a, str(channel.b)) == (None, "239.255.2.1:5000")
