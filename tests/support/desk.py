"""The real commands, talking through the real control socket to a rig's gateway on its virtual clock."""

import contextlib
import json
import time
from unittest import mock

from click.testing import CliRunner

from gateway.control.socket import ControlServer, socket_path
from gateway.daemon import Daemon
from tools.cli import main


class Desk:
    def __init__(self, rig):
        self.rig = rig

    def __call__(self, *arguments, expect=0):
        """Standard output and error, with the folding of lines undone."""
        return " ".join(self.result(*arguments, expect=expect).output.split())

    def json(self, *arguments, expect=None):
        return json.loads(self.result(*arguments, "--json", expect=expect).stdout)

    def result(self, *arguments, expect=0):
        surroundings = {"N2OGW_CONFIG": str(self.rig.path), "COLUMNS": "80", "LINES": "24"}
        result = CliRunner().invoke(main, list(map(str, arguments)), env=surroundings, catch_exceptions=False)
        assert expect in (None, result.exit_code), result.output
        return result

    def problems(self):
        return {problem["key"]: problem for problem in self.json("status")["problems"]}

    def panel(self):
        """The lamps, and whether the relay says that all is well."""
        return self.json("status")["leds"], not self.rig.gateway.problem_log.has_failure


@contextlib.contextmanager
def desk_at(rig):
    """A command that waits lets the rig run."""
    daemon = Daemon(rig.path)

    def answer(arguments, reply):
        daemon._gateway = rig.gateway
        daemon._answer(arguments, reply)

    daemon._control = ControlServer(socket_path(rig.site), answer)
    with (
        contextlib.closing(daemon._control),
        mock.patch.object(time, "time", lambda: rig.true_seconds),
        mock.patch.object(time, "sleep", lambda _: rig.run(rig.site.gateway.sample_seconds)),
    ):
        yield Desk(rig)
