"""Debian's RabbitMQ and NATS, each on a free loopback port with a folder of its own."""

import os
import signal
import socket
import subprocess
from pathlib import Path

from benchmarks.ports import reserved_port
from tests.support.box import wait_for

RABBITMQ = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")


class _Server:
    def __init__(self, folder):
        folder.mkdir()
        self.folder, self.port = folder, reserved_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._processes = []

    def _start(self, *command, **environment):
        with (self.folder / "log").open("a") as log:
            options = {"stdout": log, "stderr": log, "start_new_session": True}
            self._processes.append(subprocess.Popen(command, env=os.environ | environment, **options))

    def _wait(self):
        def listens():
            assert self._processes[-1].poll() is None, (self.folder / "log").read_text()
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        wait_for(listens)

    def stop(self):
        for process in reversed(self._processes):
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


class RabbitMQ(_Server):
    def __init__(self, folder):
        super().__init__(folder)
        (folder / "plugins").write_text("[rabbitmq_mqtt].")
        (folder / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n"
            "distribution.listener.interface = 127.0.0.1\n"
        )
        mapper = {"ERL_EPMD_ADDRESS": "127.0.0.1", "ERL_EPMD_PORT": str(reserved_port())}
        self._start("epmd", **mapper)
        places = {
            "CONFIG_FILE": "rabbitmq.conf",
            "ENABLED_PLUGINS_FILE": "plugins",
            "MNESIA_BASE": "data",
            "LOG_BASE": "logs",
        }
        own = {f"RABBITMQ_{key}": str(folder / name) for key, name in places.items()}
        own |= {"RABBITMQ_NODENAME": "test@localhost", "RABBITMQ_DIST_PORT": str(reserved_port()), "HOME": str(folder)}
        self._start(RABBITMQ, **mapper, **own)
        self._wait()


class Nats(_Server):
    def __init__(self, folder):
        super().__init__(folder)
        (folder / "nats.conf").write_text(
            f'server_name: test\nlisten: 127.0.0.1:{reserved_port()}\njetstream {{ store_dir: "{folder}" }}\n'
            f"mqtt {{ listen: 127.0.0.1:{self.port} }}\n"
        )
        self._start("nats-server", "-c", folder / "nats.conf")
        self._wait()
