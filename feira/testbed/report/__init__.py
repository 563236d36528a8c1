"""What a run leaves behind: its tables, and a report with charts."""
