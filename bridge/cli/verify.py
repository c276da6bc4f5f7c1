"""`miax-bridge verify`."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bridge.verify.report import Report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, metavar="FILE", help="the bridge's configuration")
    parser.add_argument("--feed", action="append", default=[], type=str.lower, help="only this feed; may be repeated")
    parser.add_argument("--channel", action="append", default=[], type=int, help="only this channel; may be repeated")
    parser.add_argument("--journal", type=Path, metavar="PATH", help="also compare Kafka with what this journal heard")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the tables")


def run(arguments: argparse.Namespace) -> int:
    import orjson

    from bridge.config import load_config_without_logins
    from bridge.verify.audit import verify

    config = load_config_without_logins(arguments.config)
    if arguments.journal:
        from bridge.offline.journal_audit import compare_with_journal, require_journal

        require_journal(config, arguments.journal)
    report = verify(config, arguments.feed, arguments.channel)
    if arguments.journal:
        compare_with_journal(config, arguments.journal, report)
    if arguments.json:
        document = {"clean": report.clean, "channels": report.channels}
        sys.stdout.write(orjson.dumps(document, option=orjson.OPT_APPEND_NEWLINE).decode())
    else:
        sys.stdout.write(as_text(report))
    return 0 if report.clean else 1


def as_text(report: "Report") -> str:
    """The sessions, the last values, each finding, and the verdict."""
    from dataclasses import fields

    from bridge.verify.report import JournalReport, LastValuesReport, SessionReport

    session_names = [field.name for field in fields(SessionReport)]
    value_names = [field.name for field in fields(LastValuesReport)]
    sessions: list[list[object]] = [["feed", "channel", *session_names]]
    values: list[list[object]] = [["feed", "channel", *(f"{name}_keys" for name in value_names), "findings"]]
    findings = []
    for one in report.channels:
        rows = [list(vars(session).values()) for session in one.sessions] or [["-"] * len(session_names)]
        sessions += [[one.feed, one.channel, *row] for row in rows]
        total = sum(one.finding_counts.values())
        values.append([one.feed, one.channel, *vars(one.last_values).values(), total])
        channel = f"{one.feed} channel {one.channel}"
        for finding in one.findings:
            topic = f" ({finding.topic})" if finding.topic else ""
            findings.append(f"{channel}: {finding.kind.replace('_', ' ')}: {finding.detail}{topic}")
        if total > len(one.findings):
            findings.append(f"{channel}: and {total - len(one.findings):,} more findings")
    heard = [[one.feed, one.channel, *vars(one.journal).values()] for one in report.channels if one.journal]
    journal = (
        _table([["journal", "channel", *(field.name for field in fields(JournalReport))], *heard]) if heard else ""
    )
    parts = [_table(sessions), _table(values), journal, "\n".join(findings), _verdict(report)]
    return "\n\n".join(filter(None, parts)) + "\n"


def _verdict(report: "Report") -> str:
    if count := sum(sum(channel.finding_counts.values()) for channel in report.channels):
        return f"FAILED: {count:,} finding{'s' * (count != 1)}"
    rows = [session for channel in report.channels for session in channel.sessions]
    present, declared, expired = (
        sum(getattr(row, name) for row in rows) for name in ("present", "declared", "expired")
    )
    matched = [channel.journal.matched for channel in report.channels if channel.journal]
    parts = [f"clean: {present:,} positions present, {declared:,} declared lost or skipped, {expired:,} expired"]
    if endless := sum(channel.losses_with_no_end for channel in report.channels):
        parts.append(
            f"the rest of {endless:,} session{'' if endless == 1 else 's'} is declared lost, of unknown length"
        )
    if matched:
        parts.append(f"{sum(matched):,} match the journal")
    return "; ".join(parts)


def _table(rows: list[list[object]]) -> str:
    cells = [[f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in row] for row in rows]
    cells[0] = [name.replace("_", " ").upper() for name in cells[0]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells)
