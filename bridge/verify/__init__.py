"""`miax-bridge verify`: an audit of what Kafka holds, which shares no rule with the code that wrote it."""
