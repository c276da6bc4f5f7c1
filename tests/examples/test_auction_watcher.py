import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

from bridge.config import parse_config
from bridge.kafka.cluster import Cluster
from tests.support.exchange import config_mapping, write_config
from tests.support.publishing import Writer, publish

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "auction_watcher.py"
FEED = "emerald-ais"


def test_it_prints_each_auction_of_history_and_then_live_ones(kafka, prefix, tmp_path):
    mapping = config_mapping({FEED: [1]}, kafka=kafka, prefix=prefix)
    mapping["topics"]["partitions"] = 1
    cluster = Cluster.of(parse_config(mapping))
    writer = Writer(cluster, cluster.prepare(FEED), FEED, 1).start_session()
    call = [sys.executable, EXAMPLE, "--config", write_config(mapping, tmp_path), "--feed", FEED, "--start", "earliest"]
    kinds = set()
    with subprocess.Popen(call, stdout=subprocess.PIPE, text=True) as watcher:
        try:
            for _ in range(2):
                records = writer.trade(400).commit()
                publish(kafka, records)
                for sent in map(writer.decode, writer.on("prime-auctions", records)):
                    line, side, size = watcher.stdout.readline(), sent["agency_side"], sent["quantity"]
                    assert line.startswith(f"{sent['kind']} {sent['event_id']}: {side} {size} at {sent['start_price']}")
                    assert all(
                        option["osi_symbol"] in line for option in sent["legs"] or [sent] if option["osi_symbol"]
                    )
                    price, share = re.search(r"(\S+) would get (\d+)$", line).groups()
                    assert Decimal(price) - sent["start_price"] == Decimal("-0.01" if side == "BID" else "0.01")
                    assert int(share) == size - round(size * 0.4)
                    kinds.add(sent["kind"])
        finally:
            watcher.kill()
    assert kinds == {"SIMPLE", "COMPLEX"}
