"""The control socket, through which the `n2ogw` command talks to the running daemon.

`socket.py` has both ends of the connection: `ask` for the command line, and `ControlServer` for the daemon.
The server passes each request to the daemon's main thread, which runs the handler from `commands.py` between
two samples.
"""
