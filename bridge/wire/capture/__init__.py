"""Capture files: `compression`, then `pcap` or `pcapng`, then `network`. `scanner` joins them up for one file."""
