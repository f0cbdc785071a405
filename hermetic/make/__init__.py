"""GNU make. It reads its own makefiles and decides what is due; this package learns its rules from it."""
