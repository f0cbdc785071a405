"""Where a project ends and the machine begins."""
