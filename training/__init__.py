"""Training device models, on traces of the DES or on captures of a real device."""
