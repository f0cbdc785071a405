"""Each module renders a report in one format, or shows a build's progress."""
