import json
from pathlib import Path

import pytest

from bridge.cli.main import main
from bridge.config import parse_config
from bridge.kafka.cluster import Cluster
from tests.support.exchange import config_mapping, write_config
from tests.support.publishing import Writer, publish

FEED = "emerald-ais"
SAMPLE = Path(__file__).with_name("sample.csv")


@pytest.fixture
def mapping(kafka, prefix):
    mapping = config_mapping({FEED: [1, 2], "pearl-equities-tom": [1]}, kafka=kafka, prefix=prefix)
    mapping["topics"]["partitions"] = 1
    return mapping


@pytest.fixture
def series(mapping, tmp_path, capsys):
    def run(*arguments):
        status = main(["series", *map(str, arguments), "--config", str(write_config(mapping, tmp_path))])
        return status, capsys.readouterr().out

    return run


def test_export_and_diff(kafka, mapping, series, tmp_path):
    assert series("export") == (1, "")
    cluster = Cluster.of(parse_config(mapping))
    headers = cluster.prepare(FEED)
    one, unconfigured, clearing = (Writer(cluster, headers, FEED, n).start_session().trade(200) for n in (1, 3, 2))
    records = one.commit()
    publish(kafka, records + unconfigured.commit() + clearing.commit() + clearing.start_session().commit())
    live = sorted((one.decode(record) for record in one.on("series.latest", records)), key=lambda r: r["product_id"])

    status, text = series("export", "--separator", "pipe")
    rows = [row.split("|") for row in text.splitlines()]
    assert (status, [int(row[1]) for row in rows]) == (0, [record["product_id"] for record in live])
    assert rows[0][0] == f"09:30:00.{live[0]['event_time_ns'] % 10**9:09}"
    assert rows[0][4] == f"{live[0]['expiration_date']:%Y%m%d}"

    file = tmp_path / "series.txt"
    file.write_text("\n".join("|".join(["01:00:00", *row[1:]]) for row in rows))
    assert series("diff", file) == (0, "")
    rows[0][1], rows[1][5] = "1", "0.01"
    file.write_text("\n".join("|".join(row) for row in rows))
    status, text = series("diff", file)
    found = [json.loads(row) for row in text.splitlines()]
    assert (status, [(one["product_id"], one["difference"]) for one in found]) == (
        1,
        [(1, "only_in_file"), (live[0]["product_id"], "only_in_kafka"), (live[1]["product_id"], "changed")],
    )
    assert found[2]["file"] == {"strike_price": "0.0100"}
    assert found[2]["kafka"] == {"strike_price": str(live[1]["strike_price"])}


def test_import_writes_a_whole_file_to_a_topic_of_its_own(mapping, prefix, series, tmp_path):
    mapping["kafka"]["properties"] = {"queue.buffering.max.messages": 1}
    file, first = tmp_path / "series.csv", SAMPLE.read_text().splitlines()[0]
    file.write_text(SAMPLE.read_text() + "broken\n")
    assert series("import", file, "--date", "2027-01-13")[0] == 2
    assert series("import", SAMPLE, "--date", "2027-01-13", "--feed", "pearl-equities-tom")[0] == 2
    file.write_text(SAMPLE.read_text() + first.replace(",A,", ",I,"))
    assert series("import", file, "--date", "2027-01-14", "--feed", FEED) == (0, "")

    cluster, topic = Cluster.of(parse_config(mapping)), f"{prefix}.{FEED}.series-file"
    assert {name for name in cluster.metadata.topics if name.startswith(prefix)} == {topic, f"{prefix}.schemas"}
    with cluster.log_reader(FEED) as log:
        messages = [message for batch in log.read(log.spans([(topic, 0)])) for message in batch]
    assert [message.key().decode() for message in messages] == [f"3355443{n}@2027-01-14" for n in (3, 4, 5)]
    row = cluster.decoder.decode(messages[0].value())
    assert (str(row["trading_date"]), str(row["strike_price"]), row["active"]) == ("2027-01-14", "27.5000", False)
