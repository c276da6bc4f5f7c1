"""Which feed each row is for, and which rows are left out as another feed's or another environment's."""

from collections import Counter, defaultdict

from bridge.config.addresses.cells import TableError
from bridge.config.addresses.entries import Entry, entries_of
from bridge.config.addresses.layout import layout_of
from bridge.config.addresses.subjects import MIAX, PRODUCTION, Subject, wording_of
from bridge.config.addresses.tables import Table
from bridge.config.addresses.titles import Doubt
from bridge.config.problem import shown
from bridge.feeds import FEEDS


class Selection:
    def __init__(self, tables: list[Table], only: str | None) -> None:
        self.entries: defaultdict[str, list[Entry]] = defaultdict(list)  # By feed.
        self.notes: list[str] = []
        self._only = only
        self._left_out: Counter[str] = Counter()  # By the title or the cell that says whose the rows are.
        entries = [entry for table in tables for entry in self._entries_of(table)]
        # Beside `Emerald`, a bare `MIAX` is the exchange. In a file that names no other, it may be the group.
        self._miax_is_options = any(entry.scope.subject.exchanges - {MIAX} for entry in entries)
        for entry in entries:
            self._sort(entry)
        for feed, of_feed in self.entries.items():
            self.entries[feed] = self._of_one_environment(of_feed)

    @property
    def left_out(self) -> list[str]:
        return [
            f"{count} {'row' if count == 1 else 'rows'} of {shown(title)} left out"
            for title, count in self._left_out.items()
        ]

    def _entries_of(self, table: Table) -> list[Entry]:
        try:
            layout = layout_of(table)
            self.notes += layout.notes
            return list(entries_of(table, layout, self.notes))
        except TableError:
            if self._may_be_wanted(table):
                raise
        self._left_out.update(scope.title for _, scope in table.rows)
        return []

    def _may_be_wanted(self, table: Table) -> bool:
        """False if the table is surely another feed's, so that its faults do not matter."""
        for row, scope in table.rows:
            subjects = [scope.subject, scope.subject.then(wording_of(row.text).subject)]
            subjects += [doubt.subject for doubt in scope.doubts]
            if any(self._wanted(subject.feeds()) for subject in subjects):
                return True
        return False

    def _wanted(self, feeds: list[str]) -> list[str]:
        return [feed for feed in feeds if self._only in (None, feed)]

    def _feeds_of(self, subject: Subject) -> list[str]:
        return self._wanted(subject.feeds(miax_is_options=self._miax_is_options))

    def _sort(self, entry: Entry) -> None:
        subject = entry.scope.subject
        feeds = self._feeds_of(subject)
        if len(feeds) > 1:
            named = entry.cells.get("feed") or entry.cells.get("exchange")
            problem = f"{shown(named)} is not one feed" if named else "has no `feed` column"
            raise TableError(f"{problem}; say which feed it is with --feed: {', '.join(feeds or FEEDS)}", entry.heading)
        for doubt in entry.scope.doubts:
            if self._feeds_of(doubt.subject) != feeds or (feeds and _use_of(doubt.subject) != _use_of(subject)):
                raise _refusal(doubt)
        if feeds:
            self.entries[feeds[0]].append(entry)
        else:
            self._left_out[entry.scope.title] += 1

    def _of_one_environment(self, entries: list[Entry]) -> list[Entry]:
        """Production's rows, or all of them if the file is about one other environment."""
        environments = [_environment_of(entry.scope.subject) for entry in entries]
        chosen = PRODUCTION if PRODUCTION in environments else environments[0]
        kept = []
        for entry, environment in zip(entries, environments, strict=True):
            if environment == chosen:
                kept.append(entry)
            elif chosen == PRODUCTION:
                self._left_out[entry.scope.title] += 1
            else:
                raise TableError(f"is for {environment}, but rows above are for {chosen}; keep one of them", entry.row)
        return kept


def _environment_of(subject: Subject) -> str:
    if not subject.environments or PRODUCTION in subject.environments:
        return PRODUCTION
    return " and ".join(sorted(subject.environments))


def _use_of(subject: Subject) -> tuple[str, bool]:
    return _environment_of(subject), subject.lines == {"b"}


def _refusal(doubt: Doubt) -> TableError:
    text = shown(doubt.row.text)
    if not doubt.row.line:
        problem = f"the sheet {text} may be another feed's; name it after its feed, or hide it to leave it out"
        return TableError(problem)
    if doubt.row.is_comment:
        problem = f"the comment {text} reads as a title; remove the # if it is one, or else remove the line"
    else:
        problem = (
            f"{text} may be a title, which leaves it unclear whose rows follow; "
            "write just their feed's name there, such as MIAX Options AIS, or remove that text if it is no title"
        )
    return TableError(problem, doubt.row)
