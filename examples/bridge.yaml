# The configuration of the README's tour, and of the examples in docs/. Everything in it stays on this machine.
kafka:
  bootstrap_servers: 127.0.0.1:9092
topics:
  partitions: 1  # The default is one for every channel that the feed has, configured or not.
feeds:
  options-ais:
    channels:
      - {channel: 1, a: "239.255.1.1:51001", b: "239.255.2.1:53001"}
  pearl-equities-tom:
    channels:
      - {channel: 1, a: "239.255.3.1:51101", b: "239.255.4.1:53101"}
