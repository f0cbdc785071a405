"""hermetic's own commands for a makefile, a ninja file or a catalyst file.

This package picks the driver for the file, hands it to `hermetic.steps`, and writes the report.
"""
