"""The drill: a whole community as processes on this machine, broken on purpose. See docs/drill.md."""
