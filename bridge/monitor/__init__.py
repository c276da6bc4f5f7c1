"""What operators see: metrics, logs, the HTTP server with its page, and `status`."""
