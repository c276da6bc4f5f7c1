import io
import json
import random
from datetime import date, timedelta
from decimal import Decimal
from itertools import permutations
from pathlib import Path

import pytest

from bridge.cli.main import main
from bridge.errors import InputError
from bridge.series_file import text as series_file
from bridge.series_file.columns import NAMES, written

SAMPLE = Path(__file__).with_name("sample.csv")
FIRST = SAMPLE.read_text().splitlines()[0]
HEADINGS = (
    "Product Add /Update Time,Product ID,Underlying Symbol,Security Symbol,Expiration Date,Strike Price,Call or Put,"
    "Opening Time,Closing Time,Restricted Option,Long Term Option,Active On MIAX,MIAX BBO Posting Increment Indicator,"
    "Quote Acceptance Increment Indicator,Opening Underlying Market Code,Priority Quote Width"
)


def parse(data):
    data = data.encode() if isinstance(data, str) else data
    return list(series_file.parse_rows(io.BufferedReader(io.BytesIO(data)), "f"))


def line(separator=",", **cells):
    return separator.join((dict(zip(NAMES, FIRST.split(","), strict=True)) | cells).values()) + "\n"


def strikes(separator, *texts):
    return "".join(line(separator, strike_price=text) for text in texts)


def dates(*texts):
    return "".join(line(expiration_date=text) for text in texts)


def test_show_prints_the_series_records_names_and_forms(capsys):
    assert main(["series", "show", str(SAMPLE)]) == 0
    rows = [json.loads(text) for text in capsys.readouterr().out.splitlines()]
    assert [row["strike_price"] for row in rows] == ["27.5000", "1250.0000", "0.1250"]
    assert rows[1] == {
        "update_time": "06:30:52.342081007",
        "product_id": 33554434,
        "underlying_symbol": "BRK.B",
        "security_symbol": "BRKB",
        "expiration_date": "2027-02-05",
        "strike_price": "1250.0000",
        "call_or_put": "PUT",
        "osi_symbol": "BRKB  270205P01250000",
        "opening_time": "09:30:00",
        "closing_time": "16:15:00",
        "restricted": True,
        "long_term": False,
        "active": False,
        "bbo_increment": "PENNY_NICKEL",
        "acceptance_increment": "NICKEL_DIME",
        "opening_market_code": "N",
        "priority_quote_width": "5.0000",
    }


def test_show_prints_nothing_of_a_bad_or_absent_file(tmp_path, capsys):
    (tmp_path / "bad").write_text(line() + line(call_or_put="X"))
    assert [main(["series", "show", str(tmp_path / name)]) for name in ("bad", "absent", "")] == [2, 2, 2]
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines())) == ("", 3)


@pytest.mark.parametrize(
    ("separator", "name", "text", "value"),
    [
        (";", "strike_price", "27,125", Decimal("27.125")),
        (",", "strike_price", "27.125", Decimal("27.125")),
        (";", "strike_price", "1.250,50", Decimal("1250.5")),
        (",", "strike_price", '"$1,250.50"', Decimal("1250.5")),
        ("|", "strike_price", "2.75E+01", Decimal("27.5")),
        (",", "product_id", '"33,554,433"', 33554433),
        (",", "product_id", '="7"', 7),
        (",", "expiration_date", "1/15/2027", date(2027, 1, 15)),
        (",", "expiration_date", "15-Jan-2027", date(2027, 1, 15)),
        (",", "expiration_date", "2027-01-15 00:00:00", date(2027, 1, 15)),
        (",", "closing_time", "4:15 PM", "16:15:00"),
        (",", "closing_time", "12:00:00 AM", "00:00:00"),
        (",", "restricted", "TRUE", True),
        (",", "update_time", "", None),
    ],
)
def test_other_spellings(separator, name, text, value):
    assert parse(line(separator, **{name: text}))[0][name] == value


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (line() + line(expiration_date="02/05/2027"), r"line 2, column 5 \(expiration_date\): .* ambiguous"),
        (line(expiration_date="20270230"), "line 1, column 5 .* calendar"),
        (line("|", strike_price="1,250"), "line 1, column 6 .* ambiguous"),
        (strikes(";", "27,5", "1.250", "0.5"), "line 2, column 6 .* ambiguous, and other prices have both"),
        (strikes("\t", "1.250", "30"), "line 1, column 6 .* ambiguous, and no other price shows"),
        (strikes(",", "27.125", '"27,5"'), "line 1, column 6 .* ambiguous, and another price has a decimal comma"),
        (dates("28/01/21"), "line 1, column 5 .* may start with its year"),
        (dates("2/5/2027", "1/15/2027", "15/1/2027"), "line 1, column 5 .* both orders"),
        (line(strike_price="27,50"), "line 1, column 17: .* decimal comma"),
        (line(strike_price="27.00001"), "column 6 .* 4 decimals"),
        (line(strike_price="-1"), "column 6 .* not a price"),
        (line(strike_price="9" * 40), "column 6 .* highest price"),
        (line(product_id="3.36E+07"), "column 2 .* whole number"),
        (line(product_id="4294967296"), "column 2 .* whole number"),
        (line(update_time="30:52.3"), "line 1, column 1 "),
        (line(opening_time="25:00:00"), "column 8 "),
        (line(security_symbol="TOOLONG"), "column 4 "),
        (line(underlying_symbol=""), "column 3 .* is empty"),
        (line(underlying_symbol='"AAPL') + line(), "line 1, column 4: the row has 3 of 16"),
        (FIRST[:27] + "\n" + line(), "line 1, column 3: the row has 2 of 16"),
        (line(" ") + line(), "line 1, column 2"),
        (line() + line("|"), "line 2, column 2: .* separated by ','"),
        (HEADINGS.replace("Product ID,", "") + "\n" + line(), "line 1, column 2: .* product_id"),
        ("", "has no rows"),
        ("a title\n" * 60, "line 51: still no row"),
        ("x" * 10_000, "line 1 is longer than 4096"),
        (b"\x1f\x8b\x08\x00", "gzip"),
        (b"\xd4\xc3\xb2\xa1\x02\x00", "not text"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_or_ambiguous_row_is_named(data, message):
    with pytest.raises(InputError, match=message):
        parse(data)


@pytest.mark.parametrize(
    ("separator", "prices"),
    [
        ("\t", {"2.100": "2100", "12,5": "12.5", "0,125": "0.125"}),
        (";", {"2,100": "2100", "12.5": "12.5", "7.125": "7.125"}),
        (";", {"2,125": "2.125", "12,5": "12.5", "4.000": "4000"}),
        (",", {"27.500": "27.5", "30.000": "30"}),
        ("|", {"2,100": "2.1", "1.250,00": "1250"}),
    ],
)
def test_the_whole_file_shows_its_decimal_mark_in_any_order(separator, prices):
    for texts in permutations(prices):
        found = [row["strike_price"] for row in parse(strikes(separator, *texts))]
        assert found == [Decimal(prices[text]) for text in texts]


@pytest.mark.parametrize(
    "days",
    [
        {"3/4/2028": date(2028, 3, 4), "6/16/2028": date(2028, 6, 16), "20280121": date(2028, 1, 21)},
        {"3/4/28": date(2028, 3, 4), "6/16/2028 12:00:00 AM": date(2028, 6, 16), "21-Jan-28": date(2028, 1, 21)},
        {"03.04.2028": date(2028, 4, 3), "16.06.2028": date(2028, 6, 16), "05.05.2028": date(2028, 5, 5)},
    ],
)
def test_the_whole_file_shows_the_order_of_its_dates(days):
    for texts in permutations(days):
        assert [row["expiration_date"] for row in parse(dates(*texts))] == [days[text] for text in texts]


def test_the_size_of_a_file_is_limited(monkeypatch):
    monkeypatch.setattr(series_file, "MAX_FILE_CHARACTERS", 1000)
    with pytest.raises(InputError, match="more than 1,000 characters"):
        parse("\n" * 1001)


def random_row(rng):
    def price():
        return Decimal(rng.randrange(10 ** rng.randrange(1, 6)) * rng.choice([1, 100, 5000])).scaleb(-4)

    def clock():
        return f"{rng.randrange(24):02}:{rng.randrange(60):02}:{rng.randrange(60):02}"

    increments = ["PENNY", "PENNY_NICKEL", "NICKEL_DIME"]
    values = [f"{clock()}.{rng.randrange(10**9):09}", rng.randrange(2**32), rng.choice(["BRK.B", "A", "TRUE", "BF B"])]
    values += [rng.choice(["1AAPL", "SPXW", "NA"]), date(2027, 1, 1) + timedelta(rng.randrange(999)), price()]
    values += [rng.choice(["CALL", "PUT"]), clock(), clock(), *(rng.random() < 0.5 for _ in range(3))]
    values += [rng.choice(increments), rng.choice(increments), rng.choice("AEFNQ"), price()]
    return dict(zip(NAMES, values, strict=True))


def random_file(rng, rows):
    """The rows, with each of the liberties that a file may take chosen at random."""
    separator = rng.choice(",|\t;")
    quotes, padding, lower, trailing, iso, short, header, shuffled = (rng.random() < 0.4 for _ in range(8))
    order = rng.sample(range(16), 16) if header and shuffled else range(16)
    lines = [rng.choice([HEADINGS.split(","), NAMES])] if header else []
    for row in rows:
        cells = written(row)
        cells[4] = row["expiration_date"].isoformat() if iso else cells[4]
        for index in (0, 7, 8):
            cells[index] = cells[index].removeprefix("0") if short else cells[index]
        for index in (5, 15):
            cells[index] = cells[index].rstrip("0").rstrip(".") if short else cells[index]
            cells[index] = cells[index].replace(".", "," if separator == ";" else ".")
        lines.append([cell.lower() for cell in cells] if lower else cells)
    form = ('"{}"' if quotes else "{}").center(8 if padding else 0)
    texts = rng.choice([[], ["Series Update, 2027-01-15 06:30:52"], ["MIAX Options" + separator * 15, ""]])
    for cells in lines:
        texts += [separator.join(form.format(cells[index]) for index in order) + separator * trailing]
        texts += rng.choice([[], [], [""], [separator * 15]])
    return rng.choice(["\n", "\r\n", "\r"]).join(texts).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


def test_any_mix_of_liberties_gives_the_same_rows():
    for seed in range(500):
        rng = random.Random(seed)
        rows = [random_row(rng) for _ in range(rng.randrange(1, 6))]
        assert [{name: row[name] for name in NAMES} for row in parse(random_file(rng, rows))] == rows, seed


def test_damage_gives_an_error_or_loses_no_row():
    refused = 0
    for seed in range(2000):
        rng = random.Random(seed)
        data = bytearray(SAMPLE.read_bytes())
        for _ in range(rng.randrange(1, 4)):
            data[rng.randrange(len(data))] = rng.choice(b"0159,;|.:-\"' eE\n\r\t\0\xff")
        try:
            assert len(parse(bytes(data))) == 3, seed
        except InputError:
            refused += 1
    assert 1000 < refused < 2000
