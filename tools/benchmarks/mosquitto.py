"""A private Mosquitto on a free loopback port, for benchmarks and tests."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

from benchmarks.ports import reserved_port

PROGRAM = shutil.which("mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]))


class Mosquitto:
    """A broker process with its own folder. It can be stopped and started again on the same port."""

    def __init__(self, folder: Path, settings: str = "allow_anonymous true") -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port = folder, reserved_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._process: subprocess.Popen[bytes] | None = None
        lines = ["persistence true", "set_tcp_nodelay true", "max_queued_messages 100000"]
        self.configure("\n".join([*lines, f"listener {self.port} 127.0.0.1", settings]))

    def configure(self, text: str) -> None:
        """Replace all settings but the user and the place of its files, from the next start."""
        own = f"user {getpass.getuser()}\npersistence_location {self.folder}/"
        (self.folder / "mosquitto.conf").write_text(f"{own}\n{text}\n")

    def start(self) -> None:
        assert PROGRAM, "Mosquitto is not installed"
        log = self.folder / "mosquitto.log"
        with log.open("a") as out:
            self._process = subprocess.Popen([PROGRAM, "-c", self.folder / "mosquitto.conf"], stderr=out)
        deadline = time.monotonic() + 20
        while self._process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.01)
        raise RuntimeError(f"Mosquitto did not start: {log.read_text()}")

    @property
    def pid(self) -> int:
        assert self._process
        return self._process.pid

    def stop(self) -> None:
        if self._process:
            self._process.terminate()
            self._process.wait(20)

    def kill(self) -> None:
        """With no chance to save."""
        if self._process:
            self._process.kill()
            self._process.wait(20)

    def __enter__(self) -> "Mosquitto":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
