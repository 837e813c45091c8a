"""`report.html`: one page, which works offline, about one plan."""
