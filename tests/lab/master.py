"""A real `artiq_master` on loopback, in a lab folder of its own::

with running_master(tmp_path, IONTOMO_TRAP="ideal") as master:
    rid = master.submit("dcqd", process="x", shots=50)
    result = analysis.analyze(master.finish(rid))
    assert master.complaints(rid) == []
"""

import json
import logging
import re
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.real_artiq import ARTIQ_PYTHON, ROOT, environment

HOST = "127.0.0.1"
#: Seconds. Nothing should take so long, even on a machine that is busy with other tests.
PATIENCE = 300
_PORTS = ("notify", "control", "logging", "broadcast")
_ENTRY = re.compile(r"^(?=(?:DEBUG|INFO|WARNING|ERROR|CRITICAL):)", re.MULTILINE)


@contextmanager
def running_master(folder, python=None, **variables):
    """Serve `folder`, with further environment variables, from the end of the repository scan on.

    A folder without repository/ or device_db.py gets a copy of this checkout's.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "repository").exists():
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "repository", folder / "repository", ignore=ignored)
    if not (folder / "device_db.py").exists():
        shutil.copy(ROOT / "device_db.py", folder)
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with ExitStack() as stack:
        yield Master(stack, folder, python or ARTIQ_PYTHON, environment(**threads | variables))


class Master:
    """Made by `running_master`. `ports` maps notify, control, logging and broadcast to numbers."""

    def __init__(self, stack, folder, python, variables):
        self.folder, self.python, self.variables = folder, str(python), variables
        self.ports = dict(zip(_PORTS, free_ports(len(_PORTS)), strict=True))
        self._log = folder / "master.log"
        options = [f"--port-{name}={port}" for name, port in self.ports.items()]
        self._bridge = stack.enter_context(
            started(
                [self.python, str(Path(__file__).with_name("bridge.py"))],
                env=variables,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        )
        self.process = stack.enter_context(
            started(
                [*self.program("master"), "--no-localhost-bind", "--bind", HOST, *options],
                cwd=folder,
                env=variables,
                stdout=stack.enter_context(self._log.open("w")),
                stderr=subprocess.STDOUT,
            )
        )
        self.until(lambda: "ARTIQ master is now ready" in self.log, "the master to start")
        self.until(lambda: not self.snapshot("explist_status")["scanning"], "the repository scan")

    def program(self, name):
        """The command line that starts artiq_<name>."""
        return [self.python, "-u", "-m", f"artiq.frontend.artiq_{name}"]

    def call(self, target, method, *arguments):
        """A sipyco RPC to "schedule", "dataset_db", "experiment_db" or "device_db"."""
        return self._ask("call", self.ports["control"], target, method, arguments)

    def snapshot(self, name):
        """What a dashboard would see of "explist", "datasets" or "schedule", as JSON data."""
        return self._ask("snapshot", self.ports["notify"], name)

    def client(self, *arguments):
        """Run `artiq_client` to its end, and return what it printed."""
        address = ["-s", HOST, "--port", str(self.ports["control"])]
        done = subprocess.run(
            [*self.program("client"), *address, *map(str, arguments)],
            cwd=self.folder,
            env=self.variables,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def submit(self, experiment, priority=0, log_level=logging.WARNING, truth=None, **arguments):
        """Submit repository/<experiment>.py through sipyco, and return its RID.

        `truth` replaces IONTOMO_SET for this run on the `sim` backend, as in {"pace": 1}.
        """
        expid = {
            "file": f"{experiment}.py",
            "class_name": None,
            "repo_rev": None,
            "log_level": log_level,
            "arguments": arguments,
        }
        if truth is not None:
            overrides = {key: str(value) for key, value in truth.items()}
            expid["devarg_override"] = {"iontomo_trap": {"overrides": overrides}}
        return self.call("schedule", "submit", "main", expid, priority, None, False)

    def schedule(self):
        return {int(rid): run for rid, run in self.call("schedule", "get_status").items()}

    def status(self, rid):
        """Such as "running" or "paused"; None once the run has left the schedule."""
        return self.schedule().get(rid, {}).get("status")

    def request_termination(self, rid):
        self.call("schedule", "request_termination", rid)

    def datasets(self):
        """The values of the datasets that were broadcast."""
        return {key: entry[1] for key, entry in self.snapshot("datasets").items()}

    def until(self, condition, awaited="a condition", timeout=PATIENCE):
        """Return `condition()` once it is true."""
        deadline = time.monotonic() + timeout
        while not (value := condition()):
            assert self.process.poll() is None, f"The master has ended:\n{self.log}"
            assert time.monotonic() < deadline, f"Waited in vain for {awaited}:\n{self.log}"
            time.sleep(0.1)
        return value

    def wait(self, rid):
        """Wait until the run has left the schedule, for better or worse."""
        self.until(lambda: self.status(rid) is None, f"the end of run {rid}")

    def finish(self, rid):
        """Wait for the run, and return its result file."""
        self.wait(rid)
        files = self.files(rid)
        assert len(files) == 1, f"Run {rid} left the result files {files}:\n{self.log}"
        return files[0]

    def files(self, rid, suffix=".h5"):
        return sorted(self.folder.glob(f"results/*/*/{rid:09}-*{suffix}"))

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    def complaints(self, rid=None):
        """The warnings and errors in the log: all of them, or those of one run's worker."""
        source = "" if rid is None else re.escape(f"worker({rid},")
        entries = _ENTRY.split(self.log)
        return [e.strip() for e in entries if re.match(f"(WARNING|ERROR|CRITICAL):{source}", e)]

    def _ask(self, *request):
        print(json.dumps(request), file=self._bridge.stdin, flush=True)
        reply = json.loads(self._bridge.stdout.readline())
        assert "error" not in reply, f"{reply['error']}\n{self.log}"
        return reply["value"]


@contextmanager
def started(command, **options):
    """A child process that is ended on the way out, politely at first."""
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(60)
            except subprocess.TimeoutExpired:
                process.kill()


def free_ports(count):
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]
