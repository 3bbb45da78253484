"""What one device does to a stream of packets."""
