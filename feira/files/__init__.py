"""Every reader and writer of the files that users hold."""
