"""Two channels of options-ais, in the forms in which people save and paste a table of addresses."""

import io
import re

import openpyxl

CLEAN = """\
feed,channel,a,b,primary,backup
options-ais,1,239.255.1.1:51001,239.255.2.1:53001,127.0.0.1:52001,127.0.0.1:54001
options-ais,2,239.255.1.2:51002,,127.0.0.1:52002,
"""
CHANNELS = [
    {
        "channel": 1,
        "a": "239.255.1.1:51001",
        "b": "239.255.2.1:53001",
        "retransmission": ["127.0.0.1:52001", "127.0.0.1:54001"],
    },
    {"channel": 2, "a": "239.255.1.2:51002", "b": None, "retransmission": ["127.0.0.1:52002"]},
]
SPLIT = """\
Channel;Feed A Multicast;Port;Source IP;Feed B Multicast;Port;Primary SesM IP;Port;Backup SesM IP;Backup SesM Port
2;239.255.1.2;51.002;192.0.2.1;n/a;n/a;127.0.0.1;52002,00;;
1;239.255.1.1;5.1001E+04;192.0.2.1;239.255.2.1;53\u00a0001;127.0.0.1;52001;127.0.0.1;54001
"""
BARE = CLEAN.replace("options-ais,", "").removeprefix("feed,")
ROWS = BARE.partition("\n")[2]
PORTS_APART = ROWS.replace(",,", ",:,").replace(":", ",")
SPACED = ROWS.replace(",,", ",-,").replace(",\n", ",-\n").replace(",", " ")
SPACED_APART = SPACED.replace("-", "- -").replace(":", " ")
OTHER = "TITLE\nchannel,a\n3,239.255.7.1:1\n"


def workbook(sheets: dict[str, str], hidden: str = "") -> bytes:
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == hidden else "visible"
        for line in text.splitlines():
            sheet.append([int(cell) if cell.isdecimal() else cell or None for cell in line.split(",")])
    book.save(file)
    return file.getvalue()


FORMS = {
    "clean": CLEAN,
    "spreadsheet text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "title, blanks and total": f"MIAX addresses,,\n\n{CLEAN},,,,,\nTotal,3\n".encode("utf-8-sig"),
    "heading repeated": CLEAN.replace("\noptions-ais,2", "\nfeed,channel,a,b,primary,backup\nOptions AIS,2"),
    "merged feed cell": CLEAN.replace("options-ais,2", ",2"),
    "another feed too": CLEAN + "emerald-ais,1,239.255.3.1:1\n",
    "Markdown": re.sub("(?m)^(.+)$", r"| \1 |", CLEAN.replace(",", " | ")).replace("\n", "\n|---|---|\n", 1),
    "spaces": CLEAN.replace(",,", ",-,").replace(",\n", ",-\n").replace(",", "   "),
    "ports apart": SPLIT,
    "a row a line": "channel,line,group,port,server\n1,A,239.255.1.1,51001,127.0.0.1:52001\n"
    ",B,239.255.2.1,53001,127.0.0.1:54001\n2,a,239.255.1.2,51002,127.0.0.1:52002\n",
    "merged headings": "Channel,Multicast,,Retransmission,\n" + ROWS,
    "merged over ports": "Channel,Line A,,Line B,,Servers,,,\n" + PORTS_APART,
    "two rows": "Channel,Multicast,,Gap fill,\n,Primary,Secondary,Primary,Secondary\n" + ROWS,
    "two rows, the channel below": ",Feed A,,Feed B,,SesM 1,,SesM 2,\nCloud" + ",IP,Port" * 4 + "\n" + PORTS_APART,
    "three rows": "Channel,Multicast,,,,Retransmission,,,\n,A,,B,,Primary,,Backup,\n"
    + ",IP,Port" * 4
    + "\n"
    + PORTS_APART,
    "primary ports": "Ch,Primary Group,Primary Port,Backup Group,Backup Port,Primary Server,Primary Port,"
    "Backup Server,Backup Port\n" + PORTS_APART,
    "ports after all addresses": "Channel,Primary IP,Secondary IP,Primary Port,Secondary Port,Server 1,Server 2\n"
    "1,239.255.1.1,239.255.2.1,51001,53001,127.0.0.1:52001,127.0.0.1:54001\n2,239.255.1.2,,51002,,127.0.0.1:52002,\n",
    "feed for line": "Channel,Feed,Address,SesM\n1,Feed A,239.255.1.1:51001,127.0.0.1:52001\n"
    "1,Feed B,239.255.2.1:53001,127.0.0.1:54001\n2,Feed A,239.255.1.2:51002,127.0.0.1:52002\n",
    "symbol ranges": "Channel,A-Z,Group name,A,B,Primary,Backup\n" + re.sub(r"(?m)^(\d),", r"\1,A - L,First,", ROWS),
    "from a PDF": "MIAX multicast channel addresses\nChannel Symbol Range Line A Line B Primary Server Backup Server\n"
    + re.sub(r"(?m)^(\d) ", r"\1 A - L ", SPACED.replace("\n", "\nPage 1 of 2\n", 1)),
    "from a PDF, with ports": "Channel A Group A Port B Group B Port Primary SesM Port Backup SesM Port\n"
    + SPACED_APART,
    "under titles": f"{OTHER.replace('TITLE', 'Emerald AIS')}MIAX Options\nAIS feed\n{BARE}"
    + OTHER.replace("TITLE", "Top of Market (ToM)"),
    "a title within the table": BARE + "MIAX Options Order Feed (MOR),,\n3,239.255.7.1:1\n",
    "an exchange column": "Exchange,Channel,A,B,Primary,Backup\nEmerald,3,239.255.7.1:1\nMIAX Options,"
    + ROWS.replace("\n2", "\n,2"),
    "a table a line": "Feed A\nChannel,Group,Server\n1,239.255.1.1:51001,127.0.0.1:52001\n"
    "2,239.255.1.2:51002,127.0.0.1:52002\nFeed B\nChannel,Group,Server\n1,239.255.2.1:53001,127.0.0.1:54001\n",
    "a table of servers": "Channel,A,B\n1,239.255.1.1:51001,239.255.2.1:53001\n2,239.255.1.2:51002\n"
    "Retransmission\nChannel,Primary,Backup\n1,127.0.0.1:52001,127.0.0.1:54001\n2,127.0.0.1:52002\n",
    "a table a server": "Channel,A,B\n1,239.255.1.1:51001,239.255.2.1:53001\n2,239.255.1.2:51002\n"
    "Backup SesM servers\nChannel,IP,Port\n1,127.0.0.1,54001\n"
    "Primary SesM servers\nChannel,IP,Port\n1,127.0.0.1,52001\n2,127.0.0.1,52002\n",
    "the same headings twice": "Channel,Group,Port,Group,Port,Server,Port,Server,Port\n" + PORTS_APART,
    "ports first": "Channel,Port,Group A,Port,Group B,Port,Primary,Port,Backup\n"
    + re.sub(r"([\d.]*):(\d*)", r"\2,\1", ROWS.replace(",,", ",:,")),
    "a channel's name": "Channel ID,Channel Name,A,B,Primary,Backup\n" + re.sub(r"(?m)^(\d),", r"\1,AIS\1,", ROWS),
    "a sender's words": "Channel,A (source-specific),Group B NIC 2,Retransmission Interface,Backup\n" + ROWS,
    "an owner and classes": "Owner,Classes," + BARE.replace("\n1", "\nTom,A-DR,1").replace("\n2", "\nAnn,E-Z,2"),
    "from a PDF, labels above": "Feed A Feed B Primary SesM Backup SesM\nCloud Group Port Group Port IP Port IP Port\n"
    + SPACED_APART,
    "from a PDF, labels beside the channel": "Cloud Feed A Feed B Primary SesM Backup SesM\n"
    "Group Port Group Port IP Port IP Port\n" + SPACED_APART,
    "from a PDF, kinds above": "Channel Multicast Retransmission\nA B Primary Backup\n" + SPACED,
    "from a PDF, wrapped": "Cloud  Multicast  Port  Multicast  Port  Primary  Port  Backup  Port\n"
    "  Group A  Group B  Server  Server\n" + SPACED_APART.replace(" ", "  "),
    "from a PDF, cells with spaces": "3.1.2.4 AIS addresses\nCloud Symbols Line A Line B Primary Backup\n"
    + re.sub(r"(?m)^(\d) ", r"Cloud \1 AA - MSFT ", SPACED),
    "from a PDF, a row a line": "Channel Feed Group Server\n1 Feed A 239.255.1.1:51001 127.0.0.1:52001\n"
    "Feed B 239.255.2.1:53001 127.0.0.1:54001\n2 Feed A 239.255.1.2:51002 127.0.0.1:52002\n",
    "a workbook": workbook(
        {
            "Read me": "Ask operations",
            "Emerald": OTHER.replace("TITLE", "AIS"),
            "Options AIS": "Channel,Line A,,Line B,,Primary,,Backup\n" + PORTS_APART,
        }
    ),
}
