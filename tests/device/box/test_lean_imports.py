import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import series
from tests.support.series import CUT

STAND_INS = """
import sys
from kerbcast.box import lean_imports
lean_imports.install()
import hashlib, socket, ssl, urllib.request
import paho.mqtt.client as paho

client = paho.Client(paho.CallbackAPIVersion.VERSION2)
client._sock, _ = socket.socketpair()
client._sock.setblocking(False)
try:
    client._sock_recv(1)  # as between the parts of a packet
except BlockingIOError:
    print(sorted({"_ssl", "http.client"} & set(sys.modules)), hashlib.sha256(b"abc").hexdigest()[:8])
ssl.create_default_context()
print(issubclass(paho.ssl.SSLWantReadError, ssl.SSLError), urllib.request.url2pathname("a%20b"))
"""


def test_a_module_is_loaded_when_it_is_used_and_not_before():
    done = subprocess.run([sys.executable, "-c", STAND_INS], capture_output=True, text=True)
    assert (done.stdout.splitlines(), done.stderr) == (["[] ba7816bf", "True a b"], "")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_box_with_no_tls_serves_without_loading_it(broker, new_box, new_client):
    box, client = new_box(broker.url).start(), new_client(broker)
    client.feed(series.live(1))
    assert client.forecast_from(CUT)
    libraries = Path(f"/proc/{box.process.pid}/maps").read_text()
    assert "onnxruntime" in libraries and "/_ssl." not in libraries
