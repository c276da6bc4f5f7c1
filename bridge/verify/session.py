"""One session's positions: each must be present once and in order, or declared, or expired."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from bridge.verify.report import ChannelReport, Finding, Kind, SessionId, SessionReport
from bridge.verify.sequences import SequenceSet, holes, overlap, union

ENDLESS = 2**63 - 1
_DECLARATIONS = ("GAP_LOST", "HISTORY_SKIPPED")


class SessionAudit:
    def __init__(self, session: SessionId) -> None:
        self.id = session
        self.present = SequenceSet()
        self._repeated: defaultdict[str, SequenceSet] = defaultdict(SequenceSet)  # By topic.
        self._late: defaultdict[str, SequenceSet] = defaultdict(SequenceSet)
        self._repeats = 0
        self._declared: list[range] = []  # Only the ranges that have an end.
        self._lost_tail = ENDLESS  # Where a loss with no end begins, less what the session has gone on to since.
        self._reached = 0  # The highest sequence that a feed event speaks of.

    def note_repeat(self, topic: str, sequence: int) -> None:
        self._repeats += 1
        self._repeated[topic].add(sequence)

    def note_late(self, topic: str, sequence: int) -> None:
        self._late[topic].add(sequence)

    def note_event(self, event: dict[str, Any]) -> None:
        first, last = event["first_sequence"], event["last_sequence"]
        reached = event["after_sequence"]
        if event["kind"] in _DECLARATIONS and first is not None:
            if last is None:
                self._lost_tail, reached = first, max(reached, first - 1)
            else:
                self._declared.append(range(first, last + 1))
                reached = max(reached, last)
        self._reached, self._lost_tail = max(self._reached, reached), max(self._lost_tail, reached + 1)

    def judge(self, report: ChannelReport, last: int | None, first_kept: int, *, exactly_once: bool) -> None:
        """`last` is the session's last sequence, if a checkpoint gives it. Below `first_kept`, absence is expiry."""
        # A loss with no end excuses no hole, since a session that goes on after it declares its holes anew. But without
        # transactions, a crash at a session's end can leave some of the records beyond the last checkpoint.
        tail = [] if exactly_once or last is not None else [range(self._lost_tail, ENDLESS)]
        if last is None:
            last = max(self._reached, max((piece[-1] for piece in self.present.ranges()), default=0))
        whole = range(1, last + 1)
        row = SessionReport(*self.id, last, sum(map(len, self.present.ranges())), repeats=self._repeats)
        report.sessions.append(row)
        report.losses_with_no_end += last < self._lost_tail < ENDLESS
        self._declared.sort(key=lambda piece: piece.start)
        declared = list(overlap(union(self._declared, tail), [whole]))
        absent = holes(union(self.present.ranges(), declared), whole)
        missing = overlap(absent, [range(first_kept, ENDLESS)])
        row.missing = self._report(report, "missing", missing, "in no topic and no declared range")
        row.declared = sum(map(len, overlap(holes(self.present.ranges(), whole), declared)))
        row.expired = last - row.present - row.declared - row.missing
        for topic, late in self._late.items():
            # Without transactions, a restart may fill a range that was declared just before the crash.
            pieces = late.ranges() if exactly_once else overlap(late.ranges(), holes(declared, whole))
            row.out_of_order += self._report(report, "out_of_order", pieces, "after a later position", topic)
        if exactly_once:
            self._report_second_copies(report, declared, whole)

    def _report_second_copies(self, report: ChannelReport, declared: list[range], whole: range) -> None:
        for topic, repeated in self._repeated.items():
            self._report(report, "duplicate", repeated.ranges(), "in Kafka more than once", topic)
        inside = overlap(self.present.ranges(), declared)
        self._report(report, "inside_declared_range", inside, "present, yet declared lost or skipped")
        reach = 0
        for piece in self._declared:
            twice = overlap([range(piece.start, min(piece.stop, reach))], [whole])
            self._report(report, "duplicate", twice, "declared more than once")
            reach = max(reach, piece.stop)

    def _report(
        self, report: ChannelReport, kind: Kind, pieces: Iterable[range], what: str, topic: str | None = None
    ) -> int:
        """Returns how many sequences `pieces` hold."""
        day, session = self.id
        total = 0
        for piece in pieces:
            total += len(piece)
            which = f"sequence {piece[0]} is" if len(piece) == 1 else f"sequences {piece[0]} to {piece[-1]} are"
            detail = f"{day} session {session}: {which} {what}"
            report.add(Finding(kind, detail, topic, None, day, session, piece[0], piece[-1]))
        return total
