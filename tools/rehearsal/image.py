"""Blank Debian systems, made by mmdebstrap from the package sources that this machine uses."""

import shutil
import subprocess
from pathlib import Path

from kerbcast.errors import KerbcastError

RELEASE = "bookworm"
_BOX_PACKAGES = "python3-venv,python3-dev,gcc,g++,mosquitto,mosquitto-clients"  # those that docs/box.md names
_SOURCES = (Path("/etc/apt/sources.list.d/debian.sources"), Path("/etc/apt/sources.list"))
_UNIT = "[Unit]\nAfter={after}\nConditionPathExists={condition}\n[Service]\nExecStart={command}\n{more}\n"
_INSTALL = """#!/bin/sh -ex
cd /root/kit
firmware_config/install.sh --page wheelhouse box
sleep 10
echo INSTALLED
"""


def run(*command: object, cwd: Path | None = None) -> str:
    if not shutil.which(str(command[0])):
        raise KerbcastError(f"{command[0]} is not installed; docs/development.md lists what the rehearsal needs")
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, cwd=cwd)
    if done.returncode:
        raise KerbcastError(f"{command[0]} failed: {done.stderr[-2000:]}")
    return done.stdout


def bootstrap(root: Path, *options: str) -> Path:
    """Kept between runs, as it takes minutes."""
    if not root.exists():
        sources = [path for path in _SOURCES if path.exists() and RELEASE in path.read_text()][:1]
        shutil.rmtree(draft := root.with_suffix(".part"), ignore_errors=True)
        run("mmdebstrap", *options, RELEASE, draft, *sources)
        draft.rename(root)
    return root


def make_disk(cache: Path, kit: Path, disk: Path) -> tuple[Path, Path]:
    """A disk that installs the kit by the manual at its first boot, and runs the agent at each later one.

    Returns the kernel and the initial RAM disk to boot it with.
    """
    packages = f"systemd-sysv,udev,linux-image-cloud-amd64,{_BOX_PACKAGES}"
    root = bootstrap(cache / "amd64", "--variant=apt", f"--include={packages}")
    shutil.rmtree(root / "root/kit", ignore_errors=True)
    shutil.copytree(kit, root / "root/kit")
    shutil.copy(Path(__file__).with_name("agent.py"), root / "root/kit")
    (root / "root/kit/first-boot.sh").write_text(_INSTALL)
    units = {
        "first-boot": _UNIT.format(
            after="mosquitto.service",
            condition="!/opt/kerbcast",
            command="/bin/sh -ex /root/kit/first-boot.sh",
            more="ExecStopPost=systemctl --no-block poweroff\nStandardOutput=journal+console",
        ),
        "agent": _UNIT.format(
            after="sysinit.target",
            condition="/opt/kerbcast",
            command="/opt/kerbcast/current/bin/python /root/kit/agent.py",
            more="Restart=always",
        ),
    }
    wants = root / "etc/systemd/system/multi-user.target.wants"
    for name, text in units.items():
        (wants.parent / f"{name}.service").write_text(text)
        (wants / f"{name}.service").unlink(missing_ok=True)
        (wants / f"{name}.service").symlink_to(f"../{name}.service")
    run("mkfs.ext4", "-qF", "-d", root, disk, "4G")
    return next(root.glob("boot/vmlinuz-*")), next(root.glob("boot/initrd.img-*"))
