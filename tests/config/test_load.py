"""A configuration as people write it gives the clean file's result, or one line that says what to change."""

import json
import pickle
import re

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.config import Address, Interfaces, journal_of, load_config, parse_config
from bridge.errors import InputError

CLEAN = """\
# Café
kafka:
  bootstrap_servers: kafka:9092
  properties: {security.protocol: SASL_SSL, sasl.password: hunter2}
topics: {prefix: miax, retention_ms: 604800000, create: true}
feeds:
  options-ais:
    interface: eth1
    late_join: gap-fill
    login: {username: "01234", computer_id: "00000089", application_protocol: AIS2.0}
    channels:
      - channel: 1
        a: 239.255.1.1:51001
        b: 239.255.2.1:53001
        retransmission: ["127.0.0.1:52001", "backup.test:54001"]
      - channel: 10
        a: 239.255.1.2:51002
  emerald-ais:
    channels:
      - {channel: 12, b: "239.255.2.3:53003"}
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "bridge.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new, 1)


def refusal(load, content):
    with pytest.raises(InputError) as caught:
        load(content)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_the_clean_file(load):
    config = load(CLEAN)
    feed = config.feeds["options-ais"]
    assert feed.interface == Interfaces(a="eth1", b="eth1")
    assert (feed.login.username, feed.login.computer_id) == ("01234", "00000089")
    assert feed.channels[0].retransmission == (Address("127.0.0.1", 52001), Address("backup.test", 54001))
    assert (feed.channels[1].a, feed.channels[1].b) == (Address("239.255.1.2", 51002), None)
    assert config.require_kafka().bootstrap_servers == "kafka:9092"
    assert config == pickle.loads(pickle.dumps(config)) == parse_config(config.model_dump())
    assert not re.search("hunter2|01234", repr(config))


SAME = {
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "UTF-16 with CRLF": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "JSON": json.dumps(yaml.safe_load(CLEAN)),
    "document markers": f"---\n{CLEAN}---\n",
    "feed in capitals": edited("options-ais", "Options-AIS"),
    "feed with an underscore": edited("options-ais", "options_ais"),
    "keyword in capitals": edited("gap-fill", "GAP_FILL"),
    "quoted number": edited("channel: 10", 'channel: "10"'),
    "number that looks octal": edited("channel: 10", "channel: 010"),
    "number from Helm": edited("604800000", "6.048e+08"),
    "quoted boolean": edited("true", '"yes"'),
    "bare digits in a login": CLEAN.replace('"01234"', "01234").replace('"00000089"', "00000089"),
    "empty sections": CLEAN + "http:\nlog: {level: }\nschema_registry: ~\n",
    "list of brokers": edited("kafka:9092", "[kafka:9092]"),
    "alias": edited("interface: eth1", "interface: {a: &nic eth1, b: *nic}"),
    "merge": edited("interface: eth1", "<<: {interface: eth1, late_join: refresh}"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_other_forms_mean_the_same(load, content):
    assert load(content) == load(CLEAN)


FIRST = "feeds.options-ais.channels[0]"
SECOND = "feeds.options-ais.channels[1]"


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("late_join", "late_jion", "9: feeds.options-ais.late_jion: unknown key; did you mean 'late_join'?"),
        ("bootstrap_servers", "bootstrap.servers", "3: kafka.bootstrap.servers: unknown key; did you mean 'bootstrap_"),
        ("feeds:", "feed:", "6: feed: unknown key; did you mean 'feeds'?"),
        ("options-ais", "option-ais", "7: feeds.option-ais: 'option-ais' is not a feed; did you mean 'options-ais'?"),
        ("late_join: gap-fill", "interface: eth2", "9: feeds.options-ais.interface: is given twice, first on line 8"),
        ("emerald-ais", "Options-AIS", "18: feeds.Options-AIS: the feed options-ais is given twice"),
        ("channel: 10", "channel: '01'", f"16: {SECOND}.channel: channel 1 is given twice"),
        (
            "channel: 12",
            "channel: 13",
            "20: feeds.emerald-ais.channels[0].channel: emerald-ais has channels 1 to 12, n",
        ),
        ("channel: 10", "channel: 0", f"16: {SECOND}.channel: must be greater than or equal to 1, not 0"),
        ("channel: 10", "channel: true", f"16: {SECOND}.channel: expected a whole number, got 'true'"),
        ("1.1:51001", "1.1", f"13: {FIRST}.a: '239.255.1.1' has no port"),
        ("1.1:51001", "1.1:65536", f"13: {FIRST}.a: '239.255.1.1:65536' needs a port from 1 to 65535"),
        ("1.1:51001", "1.1:0", f"13: {FIRST}.a: '239.255.1.1:0' needs a port from 1"),
        ("1.1:51001", "1.256:1", f"13: {FIRST}.a: '239.255.1.256:1' does not start with an IPv4 address"),
        ("239.255.1.1", "group.test", f"13: {FIRST}.a: 'group.test:51001' must be an IPv4 address"),
        (":54001", "", f"15: {FIRST}.retransmission[1]: 'backup.test' has no port"),
        ('54001"', '54001", "c:1"', f"15: {FIRST}.retransmission: has 3 entries; the limit is 2"),
        ("kafka:9092", "kafka", "3: kafka.bootstrap_servers: 'kafka' needs a host and a port"),
        ("1.2:51002", "2.1:53001", f"17: {SECOND}.a: 239.255.2.1:53001 is on two channels: it is also {FIRST}.b"),
        ("2.3:53003", "1.1:51001", "20: feeds.emerald-ais.channels[0].b: 239.255.1.1:51001 is on two channels"),
        ("2.1:53001", "1.1:51001", f"14: {FIRST}.b: 239.255.1.1:51001 is line A's address too"),
        ("51002", "51002\n        retransmission: 127.0.0.1:52001", f"18: {SECOND}.retransmission: 127.0.0.1:52001 is"),
        ("        a: 239.255.1.2:51002\n", "", f"16: {SECOND}: channel 10 has no line"),
        ("    login", "    # login", "7: feeds.options-ais.login: is required, since channel 1 has a retransmission"),
        ("eth1", "${UNSET_NAME}", "8: feeds.options-ais.interface: the environment variable ${UNSET_NAME} is not set"),
        ("eth1", "${NIC:-eth1}", "8: feeds.options-ais.interface: `${` must be followed by a variable's name"),
        ("eth1", "10.0.0.0/24", "8: feeds.options-ais.interface: '10.0.0.0/24' is neither an interface's name"),
        ("prefix: miax", "prefix: a b", "5: topics.prefix: 'a b' cannot start a topic's name"),
        ("gap-fill", "later", "9: feeds.options-ais.late_join: must be 'gap-fill' or 'refresh', not 'later'"),
        ("- {channel", "{channel", "19: feeds.emerald-ais.channels: expected a list, got a mapping"),
        ("    late_join", "\tlate_join", "9: is not valid YAML"),
        ("feeds:", "---\nfeeds:", "6: a second YAML document starts here"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_value(load, monkeypatch, old, new, expected):
    monkeypatch.delenv("UNSET_NAME", raising=False)
    assert f"bridge.yaml:{expected}" in refusal(load, edited(old, new))


def test_a_feed_in_capitals_keeps_its_line_numbers(load):
    assert "bridge.yaml:13:" in refusal(load, edited("options-ais", "Options-AIS").replace(":51001", ""))


@pytest.mark.parametrize(
    ("content", "expected"),
    [("# nothing\n", "is empty"), ("- a\n", "not a configuration"), (b"\xd4\xc3\xb2\xa1\2\0\4\0", "not a text file")],
)
def test_a_file_that_is_no_configuration(load, content, expected):
    assert expected in refusal(load, content)


def test_a_file_that_cannot_be_read(tmp_path):
    assert "absent.yaml: cannot be read: No such file" in refusal(load_config, tmp_path / "absent.yaml")
    assert "Is a directory" in refusal(load_config, tmp_path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"01234"', "hunter2"),
        ('username: "01234"', "username:hunter2"),
        ('username: "01234"', "username hunter2"),
        ("login: {", "login: hunter2 # {"),
        ("password: hunter2", "password:hunter2"),
        ("password: hunter2", "password: abc,hunter2"),
        ("password: hunter2", "password: *hunter2"),
        ("password: hunter2", "password: !hunter2 x"),
        ("password: hunter2", "password: [hunter2]"),
        ("password: hunter2", "password: @hunter2"),
        ("password: hunter2", 'password: "${hunter2"'),
        ("properties: {", "properties: sasl.password=hunter2 # {"),
        ("properties: {", "propertise: {"),
        ("kafka:9092", "me:hunter2@kafka:9092"),
        ("topics:", "schema_registry: {url: 'me:hunter2@registry'}\ntopics:"),
    ],
)
def test_an_error_never_shows_a_secret(load, old, new):
    assert "hunter2" not in refusal(load, edited(old, new)).partition("bridge.yaml")[2]


def test_the_environment_gives_values_but_never_structure(load, monkeypatch):
    monkeypatch.setenv("SECRET", "a, b: {c} ${NUMBER}\n")
    monkeypatch.setenv("NUMBER", "07")
    config = load(edited("hunter2", '"${SECRET}|$${KEPT}|$x"').replace("channel: 10", "channel: ${NUMBER} # ${NO}"))
    assert config.kafka.properties["sasl.password"] == "a, b: {c} ${NUMBER}|${KEPT}|$x"
    assert config.feeds["options-ais"].channels[1].channel == 7


@pytest.mark.parametrize(
    "setting",
    [
        "transactional.id: x",
        "group.id: x",
        "group.instance.id: x",
        "acks: 1",
        "request.required.acks: 0",
        "enable.idempotence: False",
        "isolation.level: read_uncommitted",
        "max.in.flight: 10",
        "retries: 0",
    ],
)
def test_properties_that_would_break_the_promise_are_refused(load, setting):
    name = setting.partition(":")[0]
    assert f":4: kafka.properties.{name}: " in refusal(load, edited("security.protocol: SASL_SSL", setting))


def test_librdkafkas_names_for_the_timeouts_set_them(load):
    text = edited(
        "security.protocol: SASL_SSL",
        "session.timeout.ms: 45000, transaction.timeout.ms: '60000', isolation.level: read_committed",
    )
    kafka = load(text).kafka
    assert (kafka.session_timeout_ms, kafka.transaction_timeout_ms) == (45_000, 60_000)
    assert kafka.properties.keys() == {"isolation.level", "sasl.password"}
    assert load(text.replace("kafka:\n", "kafka:\n  session_timeout_ms: 45000\n")).kafka == kafka
    both = text.replace("kafka:\n", "kafka:\n  session_timeout_ms: 7000\n")
    assert "session.timeout.ms: differs from kafka.session_timeout_ms" in refusal(load, both)
    assert "session_timeout_ms: must be" in refusal(load, text.replace("45000", "1"))


def test_plain_data():
    feeds = {"options-ais": {"channels": [{"channel": 1, "a": "127.0.0.1:5000"}]}}
    properties = {"enable.idempotence": True, "linger.ms": 0.5, "acks": -1, "batch.size": 1e6}
    kafka = {"bootstrap_servers": "a:1, [::1]:2", "properties": properties}
    config = parse_config({"kafka": kafka, "http": {"listen": ":0"}, "feeds": feeds})
    assert list(config.kafka.properties.values()) == ["true", "0.5", "-1", "1000000"]
    assert (config.kafka.bootstrap_servers, config.http.listen) == ("a:1,[::1]:2", Address("0.0.0.0", 0))
    with pytest.raises(InputError, match="bootstrap_servers"):
        parse_config({"feeds": feeds}).require_kafka()


TOKENS = re.findall(r"[\w.-]+|.", CLEAN, re.DOTALL)
PIECES = st.sampled_from([*TOKENS, "", "~", "[]", "{}", "&x ", "*x", "<<", "? ", "9" * 5000, "\ufeff", "\x85", "²"])


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(edits=st.dictionaries(st.integers(0, len(TOKENS) - 1), PIECES, min_size=1, max_size=3))
def test_a_damaged_file_is_loaded_or_refused_in_one_line(tmp_path_factory, edits):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_text("".join(edits.get(index, token) for index, token in enumerate(TOKENS)), encoding="utf-8")
    try:
        config, message = load_config(path), None
    except InputError as error:
        config, message = None, str(error)
    if config:
        assert parse_config(config.model_dump()) == config
    else:
        assert re.fullmatch(rf"{re.escape(str(path))}:.{{1,500}}", message)


def test_the_environment_gives_what_the_journals_section_leaves_out(monkeypatch):
    def journal(**section):
        feeds = {"options-ais": {"channels": [{"channel": 1, "a": "239.255.1.1:51001"}]}}
        settings = journal_of(parse_config({"journal": section, "feeds": feeds}))
        return settings.path, settings.max_bytes

    assert journal() == (None, 10 << 30)
    monkeypatch.setenv("MIAX_BRIDGE_JOURNAL", "/journal")
    monkeypatch.setenv("MIAX_BRIDGE_JOURNAL_MAX_BYTES", "100000")
    assert [journal(), journal(path="own"), journal(max_bytes=70_000)] == [
        ("/journal", 100_000),
        ("own", 100_000),
        ("/journal", 70_000),
    ]
    monkeypatch.setenv("MIAX_BRIDGE_JOURNAL_MAX_BYTES", "10G")
    with pytest.raises(InputError, match="MIAX_BRIDGE_JOURNAL_MAX_BYTES: expected a whole number"):
        journal()
