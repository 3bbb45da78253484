"""One run shared between ranks: who gets which ports, how ranks start, and how they talk."""
