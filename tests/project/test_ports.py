import socket
import sys

import pytest

from benchmarks.ports import reserved_port


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a port be held for a server")
def test_a_reserved_port_is_kept_for_its_server_while_that_is_down():
    address = ("127.0.0.1", reserved_port())
    for _ in range(2):
        with socket.socket() as stranger, pytest.raises(OSError, match="in use"):
            stranger.bind(address)
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(address)
        with socket.create_server(address), socket.create_connection(address) as client:
            assert client.getpeername() == address
