"""Traffic: generated, or read from traces and captures."""
