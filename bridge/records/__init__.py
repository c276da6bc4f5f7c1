"""Messages to Avro, with definitions and last values. No I/O, no clock."""
