"""The control socket, and what the daemon does for each request."""
