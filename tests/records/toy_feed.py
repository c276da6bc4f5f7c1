"""A feed that MIAX does not have, as the one module that a new feed would add to `bridge/feeds`."""

from bridge.feeds.common import NANOSECONDS, system_state, system_time
from bridge.feeds.table import Feed, Field, Integer, Lookup, Message, Price, Text, Topic, letters

_ID = Field("contract_id", Integer(2), "The contract's id.")

_CONTRACT = Message(
    0x20,
    "contract",
    Topic("contracts", "miax.toy.Contract", "A definition.", latest=True),
    (NANOSECONDS, _ID, Field("crop", Text(6), "What is delivered.")),
    key="contract_id",
)

_SETTLEMENT = Message(
    0x21,
    "settlement",
    Topic("settlements", "miax.toy.Settlement", "A day's price.", latest=True),
    (
        NANOSECONDS,
        _ID,
        Field("crop", Lookup("contracts", "contract_id"), "From the definition.", nullable=True),
        Field("price", Price(4, decimals=3, signed=True), "Dollars a bushel."),
        Field("kind", letters({"P": "PRELIMINARY", "F": "FINAL"}), "Whether it may change."),
    ),
    key="contract_id",
)

FEED = Feed(
    name="toy-futures",
    channels=2,
    recovery="SesM",
    price_precision=19,
    price_scale=9,
    messages=(system_time(0x01), system_state(0x02, session_id_size=1), _CONTRACT, _SETTLEMENT),
    refresh_kinds={"S": "system-state", "C": "contracts"},
)
