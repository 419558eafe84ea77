"""From one table of stations to three boxes and a centre, over TLS and under the ACL that is made for them."""

import stat

import pytest

from kerbcast import Forecaster, load_bundle
from kerbcast.mqtt.topics import Topics
from tests.support import route, series
from tests.support.box import wait_for
from tests.support.command import kerbcast


class Fleet:
    """The office's files. Its stations all have one model."""

    def __init__(self, folder):
        self.site, self.bundles, self.table = folder / "site", folder / "bundles", folder / "stations.csv"
        self.bundles.mkdir()

    def provision(self, box_of, centre="centre.example.org"):
        for station in box_of:
            (self.bundles / f"{station}.flow.kcb").write_bytes(series.renamed(series.bundle(), station))
        self.table.write_text("station,box\n" + "".join(f"{station},{box}\n" for station, box in box_of.items()))
        return kerbcast("provision", self.table, "--bundles", self.bundles, "--centre", centre, "-o", self.site)

    def deploy(self, *flags):
        return kerbcast("deploy", self.bundles, "--site", self.site, "--stations", self.table, *flags)

    def files(self):
        return {str(path.relative_to(self.site)): path.read_bytes() for path in self.site.rglob("*") if path.is_file()}


@pytest.fixture
def fleet(tmp_path):
    return Fleet(tmp_path)


def test_stations_are_added_moved_and_removed_and_no_seq_is_used_twice(fleet, running_site, new_client):
    box_of, address, readings = {"A": "one", "B": "two", "C": "kerb.3"}, running_site.address, series.live(9)
    assert fleet.provision(box_of, address).code == 0
    running_site.start(fleet.site)
    identity = [fleet.site / "office" / name for name in ("ca.crt", "subscriber.crt", "subscriber.key")]
    subscriber, status = new_client(running_site.centre, tls=identity), running_site.status

    def play(station, some):
        running_site.detectors[box_of[station]].feed(some, Topics().reading(station))

    def forecasts(station):
        return series.of_kind(subscriber.messages(station), "forecast")  # which fails if a seq is used twice

    for station in box_of:
        play(station, readings[:3])
    wait_for(lambda: [len(forecasts(station)) for station in "ABC"] == [3, 3, 3])
    assert fleet.deploy().out == "the boxes are in line with the table\n"

    box_of = {"A": "two", "B": "two", "C": "", "D": "kerb.3", "E": "one"}
    assert fleet.provision(box_of, address).code == 0
    shown = fleet.deploy()
    assert shown.code == 1 and "--yes" in shown.err and fleet.deploy("--dry-run") == (0, shown.out, "")
    assert shown.out.splitlines()[:3] == [
        "kerb.3: remove C flow (the table gives it no box)",
        "one: remove A flow (it moves to two)",
        "two: add A flow",
    ]
    assert fleet.deploy("--yes").code == 0
    play("A", readings[3:6])  # the ACL is edited only afterwards
    wait_for(lambda: any("denied" in fault for fault in status("two")["faults"]))
    running_site.install_acl()
    play("A", readings[6:])
    play("D", readings[:3])
    wait_for(lambda: (len(forecasts("A")), len(forecasts("D"))) == (9, 3))
    seqs = sorted(message["seq"] for message in subscriber.messages("A"))
    assert seqs == list(range(1, len(seqs) + 1))
    running_site.until_all_is_well()
    assert "seq skipped ahead" in status("two")["warnings"][0]
    assert kerbcast("retire", "--station", "C", "--site", fleet.site).err == "retired C flow\n"
    assert fleet.deploy().out == "the boxes are in line with the table\n"


def test_running_it_again_keeps_keys_and_a_box_s_own_settings(fleet):
    fleet.provision({"A": "one", "B": "two"})
    with (fleet.site / "one/kerbcast.toml").open("a") as settings:
        settings.write('[[input]]\ntopic = "radar"\npreset = "omnipresense"\nstation = "A"\n')
    before = fleet.files()
    assert "nothing has changed" in fleet.provision({"A": "one", "B": "two"}).err and fleet.files() == before
    assert "two is not in the table" in fleet.provision({"A": "one", "B": "one"}, "other.example.org").err
    changed = {name for name, content in fleet.files().items() if before.get(name) != content}
    of_the_host = {"office/centre.toml", "centre/certs/centre.crt", "one/kerbcast.toml"}
    assert changed == of_the_host | {"centre/kerbcast.acl", "one/bundles/B.flow.kcb"}
    assert (
        "1 mapped inputs are in order" in kerbcast("run", "--config", fleet.site / "one/kerbcast.toml", "--check").err
    )
    assert {stat.S_IMODE(path.stat().st_mode) for path in fleet.site.rglob("*.key")} == {0o600}
    (fleet.site / "office/ca.key").unlink()
    assert "put it back from a copy" in fleet.provision({"A": "one"}).err


def test_a_route_s_box_may_read_its_stations_and_speak_for_no_other(fleet):
    (fleet.bundles / "R.travel_time.kcb").write_bytes(route.bundle())
    fleet.provision({"A": "one"})
    fleet.table.write_text("Station;Box\nR;hub\nA;one\nZ;one\n")
    done = kerbcast("provision", fleet.table, "--bundles", fleet.bundles, "--centre", "10.0.0.1", "-o", fleet.site)
    assert "Z has no bundle" in done.err and "the route R needs A1" in done.err
    entry = (
        (fleet.site / "centre/kerbcast.acl").read_text().partition("user hub\n")[2].partition("\n\n")[0].splitlines()
    )
    reads = [f"topic read kerbcast/v1/stations/{name}/speed/forecast" for name in route.NAMES]
    assert entry == ["topic readwrite kerbcast/v1/stations/R/+/+", *reads]


@pytest.mark.parametrize(
    ("box_of", "complaint"),
    [
        ({"A": "../up"}, "line 2: needs a station, and a box named by"),
        ({"A": "one", "B": "One"}, "line 3: One is spelt one above"),
        ({"A": "office"}, "no box may be called office"),
        ({"A": ""}, "names no box"),
    ],
)
def test_a_bad_table_writes_nothing(fleet, box_of, complaint):
    done = fleet.provision(box_of)
    assert done.code == 1 and complaint in done.err and not fleet.site.exists()


def test_a_limit_is_changed_without_training(fleet):
    (path := fleet.bundles / "S1.speed.kcb").write_bytes(series.bundle("speed"))

    def forecast():
        return Forecaster(load_bundle(path)).feed(*series.live(1, "speed")[0])[0]

    before = forecast()
    assert kerbcast("limit", fleet.bundles, "--warn-below", "speed=45").code == 0
    assert forecast()["warning"]["below"] == 45 != before["warning"]["below"]
    assert forecast()["forecasts"] == before["forecasts"]
    assert "speed of 'S2'" in kerbcast("limit", fleet.bundles, "--only", "S2", "--warn-below", "speed=40").err
    assert kerbcast("limit", path, "--warn-below", "speed=default").code == 0 and forecast() == before
