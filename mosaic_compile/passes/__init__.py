"""FX graph in, FX graph out. Private."""
