"""Writers: each renders a report in one format."""
