"""What the lines of text around a table's rows say about whose rows they are.

- Only a title changes whose the rows are. It is a line made mostly of the names of a feed, an environment or a line.
- A comment, a note, a sentence or a page's footer never does.
- A line that may be either is a doubt. A row is refused if taking that line for a title would change how it is read.
"""

import re
from typing import NamedTuple

from bridge.config.addresses.cells import Row
from bridge.config.addresses.subjects import MIAX, OTHER, Subject, feed_mentioned_in, wording_of

# A note, or a page's header or footer.
_ASIDE = re.compile(
    r"(?i)^(notes?|nb|total|see|please|questions?|prepared|contact)\b|[\u00a9@]|\(c\)|www\.|https?:"
    r"|\b(page|copyright|rights|trademarks?|guide|specification)\b"
)
# A sentence, or a range of symbols. Its unknown words are no sign of another feed.
_SENTENCE = re.compile(
    r"(?i)\b(is|are|was|were|will|has|have|must|not|by|with|from|as|since|until|updated|added|changed|checked)\b"
    r"|^symbols?\b"
)
_PAGE_NUMBER = re.compile(r"(?i)\bpage \d|^\d+( of \d+)?$")
_INTRODUCTION = re.compile(r"(?i)\b(following|follows?|below|next|these)\b|:$")
_UNKNOWN_FEED = Subject(products=frozenset({OTHER}))
_MOST_DOUBTS = 20


class Doubt(NamedTuple):
    row: Row
    subject: Subject  # Whose the rows are if that line is a title.


class Scope(NamedTuple):
    """All that the lines above a row say about it."""

    subject: Subject = Subject()
    title: str = ""
    doubts: tuple[Doubt, ...] = ()

    def under(self, title: str, subject: Subject) -> "Scope":
        if not any(subject):
            return self
        settled = self.subject.then(subject)
        doubts = (Doubt(doubt.row, doubt.subject.then(subject)) for doubt in self.doubts)
        # The title kept is the one that made a difference, since it is shown as the reason for leaving rows out.
        title = self.title if settled == self.subject else title
        return Scope(settled, title, tuple(doubt for doubt in doubts if doubt.subject != settled))

    def doubting(self, row: Row, subject: Subject) -> "Scope":
        if subject == self.subject or any(subject == doubt.subject for doubt in self.doubts):
            return self
        return self._replace(doubts=(*self.doubts, Doubt(row, subject))[-_MOST_DOUBTS:])

    def forgetting(self, **parts: frozenset[str]) -> "Scope":
        """With these parts of the subject put back to what they were before any title."""
        doubts = tuple(Doubt(doubt.row, doubt.subject._replace(**parts)) for doubt in self.doubts)
        return Scope(self.subject._replace(**parts), self.title, doubts)


def subject_of_title(text: str) -> Subject:
    """Empty if the text is no title."""
    wording = wording_of(text)
    if wording.unknown_words >= wording.known_words or _ASIDE.search(text) or _SENTENCE.search(text):
        return Subject()
    return wording.subject


def lists_several(subject: Subject) -> bool:
    """True of `Options | Emerald` and `Production and DR`. `Pearl` alone is two exchanges, but one name."""
    exchanges = {exchange.partition("-")[0] for exchange in subject.exchanges}
    return max(len(exchanges), len(subject.products), len(subject.environments)) > 1


class Titles:
    """Follows the scope down one sheet."""

    def __init__(self, sheet: str, *, is_only_sheet: bool) -> None:
        self._sheet = Scope().under(sheet, subject_of_title(sheet))
        self.scope = self._sheet
        self._is_after_rows = False
        self._opening: set[str] = set()  # The lines above the first row, which each page may repeat.
        self._page_headers: set[str] = set()  # Those of them that did not head the first rows.
        self._environment_is_one_feeds = False  # True under `Options AIS test`, but not under a bare `Test`.
        if not any(self._sheet.subject):
            name = Row([sheet], 0, sheet)
            self.scope = self.scope.doubting(name, feed_mentioned_in(sheet))
            if wording_of(sheet).unknown_words and not is_only_sheet:
                self.scope = self.scope.doubting(name, _UNKNOWN_FEED)

    def read(self, lines: list[Row]) -> list[Row]:
        """Takes all the lines of text between one row and the next, and returns those that are no titles."""
        fresh = [line for line in lines if line.text not in self._page_headers]
        is_page_break = self._is_after_rows and any(_PAGE_NUMBER.search(line.text) for line in lines)
        titles = [line for line in fresh if self._is_title(line, is_page_break=is_page_break)]
        if self._is_after_rows and titles:
            self._end_section(titles)
        is_feed_named = any(wording_of(title.text).subject.names_feed for title in titles)
        title_lines = {title.line for title in titles}
        for index, line in enumerate(fresh):
            if line.line in title_lines:
                self._take_title(line)
            elif line.is_comment:
                self._take_comment(line, fresh[index + 1 : index + 2])
            else:
                self._take_other(line, is_feed_named=is_feed_named)
        if not self._is_after_rows:
            self._remember_opening(lines, titles)
        return [line for line in lines if line.line not in title_lines]

    def _remember_opening(self, lines: list[Row], titles: list[Row]) -> None:
        """A title that a later one overruled is the document's, and says nothing new when a page repeats it."""
        self._is_after_rows = True
        self._opening = {line.text for line in lines}
        self._page_headers = self._opening - {title.text for title in titles}
        later = Subject()
        for title in reversed(titles):
            subject = wording_of(title.text).subject
            if any(own and overruling for own, overruling in zip(subject, later, strict=True)):
                self._page_headers.add(title.text)
            later = subject.then(later)

    def _is_title(self, line: Row, *, is_page_break: bool) -> bool:
        subject = subject_of_title(line.text)
        if line.is_comment or (lists_several(subject) and self.scope.subject.names_feed):
            return False
        # Beside a page's number, `MIAX Options` may be the footer.
        if is_page_break and subject.exchanges and (not subject.products or line.text in self._opening):
            return False
        return subject.names_feed or bool(subject.environments or subject.lines)

    def _end_section(self, titles: list[Row]) -> None:
        """Drops what was true only of the rows above."""
        subjects = [wording_of(title.text).subject for title in titles]
        self.scope = self.scope.forgetting(lines=self._sheet.subject.lines)
        if any(subject.exchanges == {MIAX} and subject.products for subject in subjects):
            self.scope = self.scope.forgetting(exchanges=self._sheet.subject.exchanges)
        if self._environment_is_one_feeds and any(subject.names_feed for subject in subjects):
            self.scope = self.scope.forgetting(environments=self._sheet.subject.environments)

    def _take_title(self, line: Row) -> None:
        wording, before = wording_of(line.text), self.scope.subject
        self.scope = self.scope.under(line.text, wording.subject)
        if wording.subject.environments:
            self._environment_is_one_feeds = wording.subject.names_feed
        # The unknown word in `MIAX Options XYZ` or `Options AIS Chicago` may be all that tells two tables apart.
        is_explained = self.scope.subject != before and wording.subject != Subject(wording.subject.exchanges)
        if self._is_after_rows and wording.unknown_words and not is_explained:
            self._doubt(line, _UNKNOWN_FEED)

    def _take_comment(self, line: Row, following: list[Row]) -> None:
        """A comment that reads as a title is a doubt, unless the row that it heads is a comment too."""
        subject = subject_of_title(line.text)
        if line.holds_address or not any(subject) or any(row.holds_address for row in following):
            return
        said = feed_mentioned_in(line.text)._replace(lines=subject.lines)
        self._doubt(line, said._replace(environments=subject.environments) if self._is_after_rows else said)

    def _take_other(self, line: Row, *, is_feed_named: bool) -> None:
        mentioned, wording = feed_mentioned_in(line.text), wording_of(line.text)
        is_introduction = _INTRODUCTION.search(line.text)
        is_sentence = _SENTENCE.search(line.text) and not is_introduction
        if (_ASIDE.search(line.text) and not is_introduction) or (is_sentence and is_feed_named):
            # A document's name, as in `MIAX Emerald Connectivity Guide`, may be all that says whose it is.
            is_first_word = not (self._is_after_rows or self.scope.subject.exchanges)
            if mentioned.names_whole_feed or (mentioned.exchanges and is_first_word):
                self._doubt(line, mentioned)
            return
        self._doubt(line, mentioned)
        if not self._is_after_rows or is_feed_named:
            return
        self._doubt(line, Subject(environments=wording.subject.environments))
        if not is_sentence:
            self._doubt(line, _UNKNOWN_FEED if wording.unknown_words else self._as_title(wording.subject))

    def _as_title(self, subject: Subject) -> Subject:
        """After another exchange's rows, a bare `MIAX` would be MIAX Options."""
        if subject.exchanges == {MIAX} and self.scope.subject.exchanges:
            return subject._replace(exchanges=frozenset({"options"}))
        return subject

    def _doubt(self, line: Row, said: Subject) -> None:
        self.scope = self.scope.doubting(line, self.scope.subject.then(said))
