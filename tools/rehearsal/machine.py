"""One life of the virtual machine, from power on to the cut."""

import socket
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from kerbcast.errors import KerbcastError


def qemu_command(folder: Path, kernel: Path, initrd: Path, kvm: bool) -> list[str]:
    accelerator = "kvm" if kvm else "tcg"
    return [
        *("qemu-system-x86_64", "-accel", accelerator, "-cpu", "max", "-m", "1536", "-nodefaults", "-nic", "none"),
        *("-display", "none", "-no-reboot", "-serial", f"file:{folder / 'console.log'}"),
        *("-drive", f"file={folder / 'disk'},format=raw,if=virtio", "-kernel", str(kernel), "-initrd", str(initrd)),
        *("-append", "root=/dev/vda rw console=ttyS0 quiet"),
    ]


class Machine:
    """Talks to the agent, and joins the uplink that it carries to the centre's broker on ``centre_port``."""

    def __init__(self, command: list[str], centre_port: int) -> None:
        self._centre_port, self._lock = centre_port, threading.Lock()
        self._socket, theirs = socket.socketpair()
        port = ["-chardev", f"socket,id=host,fd={theirs.fileno()}", "-device", "virtio-serial"]
        port += ["-device", "virtserialport,chardev=host,name=host"]
        with theirs:
            self._process = subprocess.Popen([*command, *port], pass_fds=[theirs.fileno()])
        self._uplink: socket.socket | None = None
        self.ready, self.serving, self.status = False, False, ""
        self.page = ""
        """The readings that its own dashboard last gave."""
        self.acknowledged: dict[int, float] = {}
        """When each reading was acknowledged, by its number."""
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def tell(self, line: str) -> None:
        with self._lock, suppress(OSError):
            self._socket.sendall(line.encode() + b"\n")

    def wait_until(self, condition: Callable[[], object], what: str, seconds: float = 600) -> None:
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline or self._process.poll() is not None:
                raise KerbcastError(f"the machine stopped, or never got as far as {what}")
            time.sleep(0.01)

    def _listen(self) -> None:
        with self._socket.makefile() as lines, suppress(OSError, ValueError):
            for line in lines:
                word, _, rest = line.strip().partition(" ")
                if word == "ready":
                    self.ready = True
                elif word == "acknowledged":
                    self.acknowledged[int(rest)] = time.monotonic()
                elif word == "status":
                    self.status = rest
                elif word == "page":
                    self.page = rest
                elif word == "open":
                    self._hang_up()
                    self.serving = True
                    self._uplink = socket.create_connection(("127.0.0.1", self._centre_port))
                    threading.Thread(target=self._carry_back, args=(self._uplink,), daemon=True).start()
                elif word == "data" and self._uplink:
                    with suppress(OSError):
                        self._uplink.sendall(bytes.fromhex(rest))

    def _carry_back(self, uplink: socket.socket) -> None:
        with uplink, suppress(OSError):
            while chunk := uplink.recv(4096):
                self.tell(f"data {chunk.hex()}")
        if uplink is self._uplink:
            self.tell("close")

    def _hang_up(self) -> None:
        uplink, self._uplink = self._uplink, None
        if uplink:
            with suppress(OSError):
                uplink.shutdown(socket.SHUT_RDWR)

    def cut_power(self) -> None:
        """All that the guest has not written to its disk is gone."""
        self._process.kill()
        self._process.wait()
        self._listener.join()
        self._hang_up()
        self._socket.close()
