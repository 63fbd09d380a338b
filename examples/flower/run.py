"""Run a real Flower federation on 127.0.0.1: a SuperLink and four SuperNodes, one hostile."""

import argparse
import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

HOST, NODES, TIMEOUT = "127.0.0.1", 4, 120


def free_ports(count):
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


@contextlib.contextmanager
def service(command, environment, log):
    """Run a command in a process group of its own, so that its children end with it."""
    process = subprocess.Popen(
        command, env=environment, stdout=log, stderr=subprocess.STDOUT, start_new_session=True
    )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(port, process):
    deadline = time.monotonic() + TIMEOUT
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection((HOST, port), 1):
            return
        time.sleep(0.2)
    raise RuntimeError("the SuperLink did not start")


def federate(home, rounds, log):
    link_port, *node_ports = free_ports(1 + NODES)
    link = f"{HOST}:{link_port}"
    (home / "config.toml").write_text(
        f'[superlink]\ndefault = "demo"\n[superlink.demo]\naddress = "{link}"\ninsecure = true\n'
    )
    environment = os.environ | {
        "FLWR_HOME": str(home),
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    }
    with contextlib.ExitStack() as stack:

        def start(program, port, *options):
            command = [program, "--insecure", "--host", HOST, "--port", str(port), *options]
            return stack.enter_context(service(command, environment, log))

        superlink = start(
            "flower-superlink", link_port, "--disable-runtime-dependency-installation"
        )
        wait_for(link_port, superlink)
        for share, port in enumerate(node_ports):
            start("flower-supernode", port, "--superlink", link, "--node-config", f"share={share}")
        app, config = Path(__file__).parent / "app", f"rounds={rounds} nodes={NODES}"
        command = ["flwr", "run", str(app), "demo", "--stream", "--run-config", config]
        run = stack.enter_context(service(command, environment, subprocess.PIPE))
        watchdog = threading.Timer(TIMEOUT * rounds, run.kill)
        watchdog.start()
        stack.callback(watchdog.cancel)
        finished = False
        for line in run.stdout:
            print(line.decode(), end="", flush=True)
            finished |= b"Final accuracy" in line
        if not finished:
            raise RuntimeError("the run did not finish")


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--rounds", type=int, default=3)
    rounds = options.parse_args().rounds
    with tempfile.TemporaryDirectory() as home, open(Path(home, "services.log"), "w+") as log:
        try:
            federate(Path(home), rounds, log)
        except RuntimeError as error:
            log.seek(0)
            sys.exit(f"{log.read()}\n{error}; the services' log is above")


if __name__ == "__main__":
    main()
