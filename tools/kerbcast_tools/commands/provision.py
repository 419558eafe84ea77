"""Write a folder for each box and one for the centre, from a table of stations with a column called box.

Example: kerbcast provision stations.csv --bundles bundles --centre centre.example.org -o site

They hold the settings, bundles, certificates and the broker's ACL. Running it again keeps every key, and changes only
what differs. The folder `office` holds the fleet's secrets: keep it in the office, and keep a copy.
"""

import argparse
from collections import Counter
from pathlib import Path

from kerbcast_tools.commands.flags import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("stations", type=Path, metavar="FILE", help="a table of station,box; a route has a row like a station's")
    add("--bundles", type=Path, required=True, metavar="DIR", help="the stations' bundles")
    add("--centre", required=True, metavar="HOST", help="how the boxes reach the centre's broker, perhaps with :PORT")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the site's folder")


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools.fleet.site import CENTRE, Site, built_in, centre_url, mismatches
    from kerbcast_tools.ingest.side_files.map_files import read_boxes
    from kerbcast_tools.phrases import counted

    url, box_of, folder = centre_url(arguments.centre), read_boxes(arguments.stations), arguments.output
    built, site = built_in([arguments.bundles]), Site(folder)
    site.provision(box_of, built, url)
    changed = Counter(path.relative_to(folder).parts[0] for path in site.changed)
    for name, count in sorted(changed.items()):
        say(f"{folder / name}: {counted(count, 'file')} changed")
    for line in mismatches(box_of, built):
        say(f"warning: {line}")
    for box in site.former_boxes(box_of):
        say(f"warning: {box} is not in the table, so the ACL gives it no station; retire it, and delete {folder / box}")
    if CENTRE in changed:
        say(f"Copy what is in {folder / CENTRE} to the centre's /etc/mosquitto, and have its broker read it.")
    elif not changed:
        say("nothing has changed")
    return 0
