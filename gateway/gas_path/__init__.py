"""What the analyser is looking at: checks, streams and maintenance."""
