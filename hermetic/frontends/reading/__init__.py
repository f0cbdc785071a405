"""What the front ends share for reading files: decoding, and TOML with line numbers."""
