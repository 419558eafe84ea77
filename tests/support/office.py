"""The office's end of an update: a signing key, and bundles to send."""

import numpy as np

from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S
from kerbcast.mqtt.orders import INSTALL, Order, request_id, seal
from kerbcast.series import SeriesId
from kerbcast_tools.fleet.deploy import load_signer
from tests.support import series
from tests.support.box import wait_for
from tests.support.command import kerbcast
from tests.support.series import CUT

UPDATE = "kerbcast/v1/boxes/box/update/S1/flow"


def newer():
    return series.bundle(until=CUT + DAY_S)


def bulky():
    """Over 300 kB."""
    return series.edited(series.bundle(), "about", filler=np.random.default_rng(0).random(40_000))


def id_of(content):
    return read_bundle(content, "").id


def running(box):
    return box.until(bool)["series"][0]["bundle"]


class Office:
    def __init__(self, folder, broker, client):
        self.folder, self.broker, self.client, self.key = folder, broker, client, folder / "office.key"
        self.trust = f'[updates]\ntrusted_keys = ["{kerbcast("keygen", "-o", self.key).out.strip()}"]'

    def deploy(self, content, *flags):
        (self.folder / "new.kcb").write_bytes(content)
        return kerbcast("deploy", self.folder / "new.kcb", "--key", self.key, "--broker", self.broker.url, *flags)

    def order(self, content, serial, box="box", key=None):
        return seal(Order(INSTALL, box, SeriesId("S1", "flow"), serial, content), load_signer(key or self.key))

    def answer_to(self, payload):
        self.client.received.clear()
        self.client.publish(UPDATE, payload)
        answer = wait_for(lambda: [a for a in self.client.of_kind("answer") if a["request"] == request_id(payload)])[0]
        series.schema("answer").validate(answer)
        return answer
