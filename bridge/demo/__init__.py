"""A simulated exchange, the bridge and Kafka on one machine, with a verdict from reading Kafka back."""
