"""Faults planted in real Kafka, and states that only look like faults."""

import json
import threading
import time
from decimal import Decimal

import pytest
from confluent_kafka import Producer, TopicPartition

from bridge.cli.main import main
from bridge.config import parse_config
from bridge.feeds.codec import encode
from bridge.kafka.restore import last_checkpoints
from bridge.records.framing import header_of
from bridge.verify.audit import verify
from tests.support.exchange import write_config
from tests.support.publishing import publish


def named(report):
    return sorted((finding.kind, finding.first_sequence, finding.last_sequence) for finding in report.findings)


def keyed(report):
    return sorted((finding.kind, finding.key.encode()) for finding in report.findings)


def message(writer, name, **values):
    usual = {"nanoseconds": 0, "symbol_id": 7, "price": 1, "size": 1, "sip_reportable": True, "correction_number": 0}
    usual |= {"bid_price": 1, "bid_size": 1, "offer_price": 2, "offer_size": 1}
    return encode(writer.names.feed.by_name[name], usual | values)


def test_a_whole_history_is_clean(emerald):
    writer = emerald.writer().start_session().trade(800).lose(25).trade(300)
    records = writer.lose(None).commit()
    writer.start_session().clear().trade(400)
    writer.send(writer.market.set_test(True, 10**18)).trade(100).send(writer.market.set_test(False, 10**18))
    records += writer.send([b"?"]).trade(100).commit()
    assert all(writer.on(name, records) for name in ("prime-auctions", "test-session", "undecoded"))
    publish(emerald.kafka, records)
    report = emerald.audit(writer)
    assert report.findings == []
    assert [(row.session, row.last_sequence, row.present, row.declared) for row in report.sessions] == [
        (1, 1125, 1100, 25),
        (2, writer.checkpoint.sequence, writer.checkpoint.sequence, 0),
    ]
    assert report.last_values.matched == sum(len(table.values) for table in writer.translator.state.latest.values())

    again = writer.on("prime-auctions", records)[-1]
    publish(emerald.kafka, [again])
    assert named(emerald.audit(writer)) == [("duplicate", *[writer.decode(again)["sequence"]] * 2)]


def test_the_command_names_a_missing_record_a_duplicate_a_swap_and_a_stale_value(tom, tmp_path, capsys):
    writer = tom.writer().start_session().trade(500)
    records = writer.commit()
    quotes = writer.on("quotes", records)
    gone, twice, early, late = (quotes[index] for index in (3, 6, 10, 11))
    one, other = records.index(early), records.index(late)
    records[one], records[other] = late, early
    records.remove(gone)
    records.insert(records.index(twice), twice)
    records.append((writer.names.topic("quotes.latest"), *quotes[0][1:]))
    publish(tom.kafka, records)
    call = ["verify", "--config", str(write_config(tom.mapping, tmp_path)), "--channel", str(writer.channel)]

    assert main([*call, "--json"]) == 1
    document = json.loads(capsys.readouterr().out)
    planted = {"missing": gone, "duplicate": twice, "out_of_order": early, "stale_last_value": quotes[0]}
    sequences = {kind: writer.decode(record)["sequence"] for kind, record in planted.items()}
    assert document["clean"] is False
    assert {one["kind"]: one["first_sequence"] for one in document["channels"][0]["findings"]} == sequences

    assert main(call) == 1
    text = capsys.readouterr().out
    assert f"missing: 2027-01-14 session 1: sequence {sequences['missing']} is in no topic" in text
    assert text.endswith("FAILED: 4 findings\n")


def test_the_command_passes_channels_that_have_not_begun(tom, tmp_path, capsys):
    waiting, unheard = tom.writer(), tom.writer()
    publish(tom.kafka, waiting.commit())
    call = ["verify", "--config", str(write_config(tom.mapping, tmp_path))]
    assert main([*call, "--channel", str(waiting.channel), "--channel", str(unheard.channel)]) == 0
    assert "clean: 0 positions" in capsys.readouterr().out
    assert main([*call, "--channel", "25"]) == main([*call, "--feed", "emerald-ais"]) == 2
    write_config(tom.mapping | {"topics": {"prefix": "never-written"}}, tmp_path)
    assert main(call) == 1
    assert "check topics.prefix" in capsys.readouterr().err


def test_the_tails_of_sessions_are_accounted_for(tom):
    writer = tom.writer().start_session().trade(100).send([b"?"] * 3)
    writer.translator.end_session(0)
    records = writer.commit() + writer.start_session().clear().trade(50).send([b"?"]).commit()
    publish(tom.kafka, [record for record in records if record not in writer.on("undecoded", records)])
    assert named(tom.audit(writer)) == [("missing", 51, 51), ("missing", 101, 103)]


@pytest.mark.parametrize("delivery", ["exactly-once", "at-least-once"])
def test_a_missed_session_and_a_session_that_goes_on_after_its_lost_tail(tom, delivery):
    writer = tom.writer().start_session().trade(50).lose(None).send([b"?"]).trade(20).lose(5).trade(20).lose(None)
    records = writer.start_session(missed=1).clear().trade(10).lose(None).send([b"?"]).trade(10).commit()
    withheld = writer.on("undecoded", records)
    publish(tom.kafka, [record for record in records if record not in withheld])
    assert named(tom.audit(writer, delivery)) == [("missing", 11, 11), ("missing", 51, 51)]
    publish(tom.kafka, withheld)
    report = tom.audit(writer, delivery)
    assert report.findings == []
    rows = [(row.session, row.last_sequence, row.present, row.declared) for row in report.sessions]
    assert rows == [(1, 96, 91, 5), (2, 0, 0, 0), (3, 21, 21, 0)]


def test_the_verdict_tells_of_a_loss_with_no_end_unless_its_session_went_on(tom, call, tmp_path):
    writer = tom.writer().start_session().trade(20).lose(None).start_session().clear().trade(10)
    publish(tom.kafka, writer.lose(None).send([b"?"]).trade(10).commit())
    verdict = call("verify", "--config", write_config(tom.mapping, tmp_path), "--channel", writer.channel).out
    assert verdict.endswith("0 expired; the rest of 1 session is declared lost, of unknown length\n")


def test_without_transactions_a_crash_may_leave_part_of_a_lost_tail(tom):
    writer = tom.writer().start_session().trade(50)
    records = writer.commit()
    records += writer.send([b"?"] * 3).translator.take_records()[-1:]
    writer.checkpoint.sequence = 50
    publish(tom.kafka, records + writer.lose(None).start_session().clear().trade(10).commit())
    assert named(tom.audit(writer, "at-least-once")) == []
    assert named(tom.audit(writer)) == [("missing", 51, 52)]


def test_a_record_inside_a_declared_range_and_a_range_declared_twice(tom):
    writer = tom.writer().start_session().trade(50)
    writer.translator.event("HISTORY_SKIPPED", 0, "", 10, 12)
    writer.translator.event("GAP_FILLED", 0, "", 20, 30)
    records = writer.lose(5).commit()
    publish(tom.kafka, [*records, writer.on("feed-events", records)[-1]])
    assert named(tom.audit(writer)) == [("duplicate", 51, 55), ("inside_declared_range", 10, 12)]


def test_missing_extra_and_wrong_last_values(tom):
    writer = tom.writer().start_session().trade(500)
    records = writer.commit()
    absent, deleted, altered, copied, ahead = writer.on("quotes.latest", records)[:5]
    topic, header, partition = absent[0], header_of(absent[1]), absent[3]
    codec, stranger = tom.cluster.decoder.codec(header), f"999@{writer.channel}".encode()
    records.remove(absent)
    records += [
        (topic, None, deleted[2], partition),
        (topic, codec.encode(header, writer.decode(altered) | {"bid_price": Decimal(9999)}), altered[2], partition),
        (topic, copied[1], stranger, partition),
        (topic, codec.encode(header, writer.decode(ahead) | {"sequence": 501}), ahead[2], partition),
    ]
    publish(tom.kafka, records)
    assert keyed(tom.audit(writer)) == sorted(
        [
            ("missing_last_value", absent[2]),
            ("missing_last_value", deleted[2]),
            ("wrong_last_value", altered[2]),
            ("extra_last_value", stranger),
            ("extra_last_value", ahead[2]),
        ]
    )


def test_old_keys_may_remain_only_while_the_checkpoint_says_so(tom):
    writer = tom.writer().start_session().trade(200)
    first = writer.commit()
    keys = sum(record[0].endswith(".latest") and record[1] is not None for record in first)
    publish(tom.kafka, first + writer.start_session().commit())
    report = tom.audit(writer)
    assert (report.findings, report.last_values.changing) == ([], keys)
    publish(tom.kafka, writer.clear().commit()[-1:])
    assert tom.audit(writer).finding_counts == {"extra_last_value": keys}


def test_the_last_sale_follows_corrections_and_cancels(tom):
    writer = tom.writer().start_session()
    steps = [
        ("trade", 1, 10, 0), ("trade", 1, 11, 0), ("trade", 1, 10, 1), ("trade_cancel", 1, 10, 1),
        ("trade", 2, 20, 0), ("trade", 2, 20, 1),
        ("trade", 3, 30, 0), ("trade_cancel", 3, 30, 0), ("trade", 3, 30, 1),
        ("trade", 4, 40, 1),
    ]  # fmt: skip
    writer.send([message(writer, name, symbol_id=s, trade_id=t, correction_number=c) for name, s, t, c in steps])
    records = writer.commit()
    publish(tom.kafka, records)
    report = tom.audit(writer)
    assert (report.findings, report.last_values.matched) == ([], 2)
    cancelled = writer.on("trades", records)[5]
    publish(tom.kafka, [(writer.names.topic("trades.latest"), *cancelled[1:])])
    assert keyed(tom.audit(writer)) == [("extra_last_value", cancelled[2])]


def test_a_refreshed_value_stands_until_a_later_event_replaces_it(tom):
    writer = tom.writer().start_session().lose(100)
    quotes = [message(writer, "wide_quote", symbol_id=number) for number in (1, 2)]
    first = writer.refresh(40, quotes[0]).refresh(900, quotes[1]).commit()
    publish(tom.kafka, first)
    report = tom.audit(writer)
    assert (report.findings, report.last_values.refreshed) == ([], 2)
    second = writer.send(quotes).commit()
    publish(tom.kafka, [record for record in second if not record[0].endswith(".latest")])
    assert keyed(tom.audit(writer)) == [("stale_last_value", f"1@{writer.channel}".encode())]


def test_records_that_no_checkpoint_covers(tom):
    writer = tom.writer().start_session().trade(50)
    *records, checkpoint = writer.commit()
    publish(tom.kafka, records)
    assert tom.audit(writer).finding_counts == {"no_checkpoint": 1}
    publish(tom.kafka, [checkpoint, *writer.send([b"?"]).commit()[:-1]])
    assert tom.audit(writer).finding_counts == {"beyond_checkpoint": 1}


def test_at_least_once_counts_repeats_and_still_finds_a_loss(tom):
    writer = tom.writer().start_session().trade(100)
    records = writer.commit() + writer.trade(200).commit() * 2
    publish(tom.kafka, records + writer.trade(50).commit()[:-1])
    report = tom.audit(writer, "at-least-once")
    assert (report.findings, report.sessions[0].repeats, report.sessions[0].present) == ([], 200, 300)
    assert "duplicate" in tom.audit(writer).finding_counts
    publish(tom.kafka, writer.send([b"?"]).commit()[-1:])
    assert named(tom.audit(writer, "at-least-once")) == [("missing", 351, 351)]


def test_records_that_the_bridge_cannot_have_written(alone):
    writer = alone.writer().start_session().trade(100)
    records = writer.commit()
    quotes, symbol = writer.names.topic("quotes"), writer.on("symbols", records)[0]
    strays = [(quotes, value, b"1@1", 0) for value in (None, b"", b"some text that is long enough", symbol[1])]
    strays += [(f"{quotes}.latest", b"text", key, 0) for key in (b"1@1", b"nobody", b"1@99")]
    publish(alone.kafka, records + strays)
    assert alone.audit(writer).finding_counts == {"foreign_record": 7}


def expire(site, writer, name, offset):
    (answer,) = site.cluster.admin.delete_records([TopicPartition(writer.names.topic(name), 0, offset)]).values()
    answer.result(30)


def test_retention_is_told_from_loss(alone):
    writer = alone.writer().start_session().trade(300).lose(10).trade(300)
    records = writer.send([b"?"]).commit()
    publish(alone.kafka, records)
    expired = {"quotes": 50, "symbols": len(writer.on("symbols", records)) - 1, "trades": 3}
    for name, count in expired.items():
        expire(alone, writer, name, count)
    report = alone.audit(writer)
    assert (report.findings, report.sessions[0].expired) == ([], sum(expired.values()))
    assert report.last_values.expired > 0

    writer.translator.event("GAP_FILLED", 0, "", 600, 601)
    publish(alone.kafka, writer.commit() + writer.send([b"?"]).commit()[-1:])
    expire(alone, writer, "feed-events", 2)
    report = alone.audit(writer)
    assert named(report) == [("missing", 612, 612)]
    assert report.sessions[0].expired == sum(expired.values()) + 10


def test_a_topic_that_has_aged_away_does_not_excuse_a_recent_loss(alone):
    writer = alone.writer().start_session().send([b"?"]).trade(100)
    publish(alone.kafka, writer.commit(), timestamp_ms=int(time.time() - 8 * 86_400) * 1000)
    publish(alone.kafka, writer.trade(300).commit() + writer.send([b"?"]).commit()[-1:])
    expire(alone, writer, "undecoded", 1)
    report = alone.audit(writer)
    assert (named(report), report.sessions[0].expired) == ([("missing", 402, 402)], 1)


def test_long_topics_of_channels_that_share_a_partition(alone):
    one, other = alone.writer().start_session(), alone.writer().start_session()
    records = [record for _ in range(4) for writer in (one, other) for record in writer.trade(9000).commit()]
    assert min(len(one.on(name, records)) for name in ("quotes", "trades")) > 10_000
    gone = other.on("quotes", records)[-2000]
    records.remove(gone)
    publish(alone.kafka, records)
    first, second = verify(parse_config(alone.mapping), channels=[1, 2]).channels
    assert (first.findings, first.sessions[0].present) == ([], 36_000)
    assert named(second) == [("missing", *[other.decode(gone)["sequence"]] * 2)]


@pytest.mark.parametrize("new_session", [False, True])
def test_last_values_that_run_ahead_of_the_checkpoint(tom, monkeypatch, new_session):
    writer = tom.writer().start_session().trade(200)
    publish(tom.kafka, writer.send([message(writer, "trade", trade_id=1)]).commit())
    if new_session:
        writer.start_session().clear()
    pending = [writer.send([message(writer, "trade_cancel", trade_id=1)]).trade(50).commit()]

    def then_the_bridge_commits(*arguments):
        checkpoints = last_checkpoints(*arguments)
        if pending:
            publish(tom.kafka, pending.pop())
        return checkpoints

    monkeypatch.setattr("bridge.verify.audit.last_checkpoints", then_the_bridge_commits)
    report = tom.audit(writer)
    assert (report.findings, [row.present for row in report.sessions]) == ([], [201])
    assert report.last_values.changing > 1


def test_beside_a_writer_that_commits_aborts_and_changes_session(tom):
    writer, stop, commits = tom.writer().start_session(), threading.Event(), []
    producer = Producer(
        {"bootstrap.servers": tom.kafka, "transactional.id": writer.names.transactional_id(writer.channel)}
    )
    producer.init_transactions(60)

    def write():
        while not stop.wait(0.01):
            if len(commits) % 20 == 10:
                writer.start_session().clear()
            records = writer.trade(100).commit()
            for finish in (producer.abort_transaction, producer.commit_transaction)[len(commits) % 3 > 0 :]:
                producer.begin_transaction()
                for record in records:
                    producer.produce(*record)
                producer.flush(30)
                finish(30)
            commits.append(writer.checkpoint.position)

    thread = threading.Thread(target=write)
    thread.start()
    try:
        reports = []
        while thread.is_alive() and (len(reports) < 3 or len(commits) < 12):
            reports.append(tom.audit(writer))
        assert thread.is_alive()
    finally:
        stop.set()
        thread.join()
    assert [report.findings for report in reports] == [[]] * len(reports)
    assert sum(row.present for row in tom.audit(writer).sessions) == 100 * len(commits)
