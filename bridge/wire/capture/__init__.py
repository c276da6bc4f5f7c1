"""Capture files: `compression`, then `pcap` or `pcapng`, then `network` and `tunnels`. `scanner` joins them up."""
