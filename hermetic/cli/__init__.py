"""The command line: parse, call, print. This file imports nothing, so that `hermetic-ninja` starts fast."""
