"""Front ends: each turns one file format into a graph of targets."""
