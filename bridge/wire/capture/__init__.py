"""Capture files: `compression`, then `pcap` or `pcapng`, then `network`. `stream` joins them up for one file."""
