"""Benchmarks on Apache Kafka: `make bench`. docs/performance.md gives the figures, and each module its method.

Runs that are compared take turns, so that a drift in the machine's speed touches all alike.
"""
