"""Settings from a flag or the environment. A flag goes before a variable, and that before the TOML file."""

import argparse
import os
import re
from pathlib import Path
from typing import Any

from kerbcast.errors import UsageError, brief

PLAIN = {
    "box": ("ID", "this box's name in topics (default: the host name)"),
    "bundles": ("DIR", "folder of .kcb files"),
    "state": ("DIR", "folder for learned state and the outbox"),
    "prefix": ("PREFIX", "first levels of every topic (default: kerbcast/v1)"),
    "trees": ("RUNNER", "what runs the trees: kernel (the default) or onnxruntime"),
}
ADDRESSES = {
    "broker": ("URL", "where readings arrive: mqtt://, mqtts://, ws:// or wss://"),
    "uplink": ("URL", "where messages go (default: the same broker)"),
}
LOGIN = {
    "username": ("NAME", "at the broker that messages go to, as are the next five"),
    "password_file": ("FILE", "holds the password"),
    "ca_file": ("FILE", "certifies the broker"),
    "cert_file": ("FILE", "the box's certificate"),
    "key_file": ("FILE", "that certificate's key"),
    "client_id": ("ID", "for a broker that prescribes one"),
}
"""Each with its flag's placeholder and help."""
_SWITCH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def add_setting_flags(parser: argparse.ArgumentParser, keys: set[str] | None = None) -> None:
    """All of them, unless ``keys`` chooses among those that take one value."""
    add = parser.add_argument_group("settings; each is also a variable, such as KERBCAST_BOX for --box").add_argument
    add("--config", type=Path, metavar="FILE", help="the box's TOML file, which these override")
    for key, (placeholder, text) in (PLAIN | ADDRESSES | LOGIN).items():
        if keys is None or key in keys:
            add(f"--{key.replace('_', '-')}", metavar=placeholder, help=text)
    if keys is None:
        add("--trusted-key", action="append", metavar="KEY", help="as `kerbcast keygen` prints it (repeatable)")
        add("--home-assistant", action="store_const", const="true", help="announce the series to Home Assistant")
        add("--metered", action="store_const", const="true", help="send about half as much, for a mobile link")


def given(key: str, flags: dict[str, Any]) -> Any:
    """A flag's value, or else its variable's; None with neither."""
    return flag if (flag := flags.get(key)) is not None else os.environ.get(f"KERBCAST_{key.upper()}") or None


def given_path(key: str, flags: dict[str, Any]) -> Path | None:
    return Path(text) if (text := given(key, flags)) else None


def lay_over(values: dict[str, Any], flags: dict[str, Any]) -> None:
    """Change the top table of the TOML file. A table that is of the wrong kind is left to be refused."""

    def set_in(table: str, key: str, value: object) -> None:
        if isinstance(values.setdefault(table, {}), dict):
            values[table][key] = value

    values |= {key: value for key in ("box", "prefix", "trees") if (value := given(key, flags)) is not None}
    for key in ADDRESSES:
        if url := given(key, flags):
            set_in(key, "url", url)
    for key in LOGIN:
        if value := given(key, flags):
            text = str(Path(value).absolute()) if key.endswith("_file") else value
            set_in("uplink" if "uplink" in values else "broker", key, text)
    if keys := given("trusted_key", flags):
        set_in("updates", "trusted_keys", re.findall(r"[^,\s]+", keys) if isinstance(keys, str) else keys)
    for key in ("home_assistant", "metered"):
        if switch := given(key, flags):
            if switch.lower() not in _SWITCH:
                raise UsageError(f"KERBCAST_{key.upper()} must be true or false, not {brief(switch)}")
            values[key] = _SWITCH[switch.lower()]
