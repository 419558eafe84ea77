#!/bin/sh
# Installs or upgrades Kerbcast on a box, with no network. Safe to run again: it keeps settings, bundles and state.
#
#   sudo firmware_config/install.sh [--page] WHEELHOUSE [FOLDER]
#
# FOLDER is the box's own from `kerbcast provision`, whose settings, certificate and bundles it then installs. --page
# adds the dashboard as a service, for a computer that is both box and centre.
#
# PYTHON names the interpreter. DESTDIR stages the files under a folder instead, as for an image, and leaves users
# and systemd alone.
set -eu

fail() {
    echo "install.sh: $1" >&2
    exit "${2:-1}"
}

page=
[ "${1:-}" != --page ] || { page=yes && shift; }
[ $# -eq 1 ] || [ $# -eq 2 ] || fail "usage: install.sh [--page] WHEELHOUSE [FOLDER]" 2
folder=${2:-}
[ -z "$folder" ] || [ -f "$folder/box.key" ] || fail "$folder is not a box's folder from \`kerbcast provision\`"
here=$(cd "$(dirname "$0")" && pwd)
wheelhouse=$1
root=${DESTDIR:-}
python=${PYTHON:-python3}
home=$root/opt/kerbcast
umask 022

set -- "$wheelhouse"/kerbcast-*.whl
[ $# -eq 1 ] && [ -f "$1" ] || fail "$wheelhouse must hold one kerbcast wheel; \`make wheelhouse\` makes it"
wheel=$1
has_wheel() {
    ls "$wheelhouse/$1"-*.whl >/dev/null 2>&1
}
extras=compile
! has_wheel pysnmp || extras=$extras,ntcip
! has_wheel starlette || extras=$extras,dashboard
! has_wheel lightgbm || extras=$extras,tools
[ ! -e "$root/etc/systemd/system/kerbcast-page.service" ] || page=yes
[ -z "$page" ] || has_wheel starlette || fail "$wheelhouse lacks the page; make it with BOX_EXTRAS=compile,dashboard"
[ -n "$root" ] || [ "$(id -u)" -eq 0 ] || fail "run it as root"
"$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11) or sys.maxsize < 2**32)' 2>/dev/null ||
    fail "it needs a 64-bit Python 3.11 or later, with venv (on Debian: apt install python3-venv)"

# Each wheelhouse gets its own environment, and one rename switches to it, so an interrupted upgrade breaks nothing.
name=$({ "$python" -V && cat "$wheelhouse"/*.whl; } | sha256sum | cut -c1-12)
release=$home/releases/$name
if [ ! -e "$release/installed" ]; then
    "$python" -m venv --clear "$release"
    "$release/bin/python" -m pip install --quiet --disable-pip-version-check --no-index --find-links "$wheelhouse" \
        "$wheel[$extras]" || fail "$wheelhouse lacks a wheel for this machine and $("$python" -V)"
    touch "$release/installed"
fi
is_compiled() {
    "$release/bin/python" -m kerbcast compile --check >/dev/null 2>&1
}
# Kernels that were compiled on a like machine may come with the wheels. The check refuses any that do not suit.
if ! is_compiled && ls "$wheelhouse"/_kerbcast_compiled*.seal >/dev/null 2>&1; then
    install -m 644 "$wheelhouse"/_kerbcast_compiled* "$release"/lib/python3*/site-packages/kerbcast/kernels/
fi
if ! is_compiled; then
    rm -f "$release"/lib/python3*/site-packages/kerbcast/kernels/_kerbcast_compiled*
    "$release/bin/python" -m kerbcast compile ${root:+--portable} >/dev/null ||
        echo "install.sh: the service will use the JIT, which takes more memory and starts more slowly" >&2
fi
sync
ln -sfn "releases/$name" "$home/next"
mv -T "$home/next" "$home/current"

mkdir -p "$root/usr/local/bin" "$root/etc/kerbcast/bundles" "$root/var/lib/kerbcast" "$root/etc/systemd/system"
printf '#!/bin/sh\nexec /opt/kerbcast/current/bin/python -m kerbcast "$@"\n' >"$root/usr/local/bin/kerbcast"
chmod 755 "$root/usr/local/bin/kerbcast"
install -m 644 "$here/kerbcast.service" "$here/kerbcast-poll.service" "$root/etc/systemd/system/"
[ -z "$page" ] || install -m 644 "$here/kerbcast-page.service" "$root/etc/systemd/system/"

if [ -n "$folder" ]; then
    settings=$root/etc/kerbcast/kerbcast.toml
    if [ -e "$settings" ] && ! cmp -s "$folder/kerbcast.toml" "$settings"; then
        cp -p "$settings" "$settings~"
        echo "the settings from before are kept in $settings~"
    fi
    install -m 644 "$folder/kerbcast.toml" "$settings"
    install -m 644 "$folder/ca.crt" "$folder/box.crt" "$root/etc/kerbcast/"
    install -m 640 "$folder/box.key" "$root/etc/kerbcast/"
    find "$folder/bundles" -name '*.kcb' -exec install -m 644 -t "$root/etc/kerbcast/bundles" {} +
fi
[ -e "$root/etc/kerbcast/kerbcast.toml" ] || install -m 644 "$here/kerbcast.toml" "$root/etc/kerbcast/"
new_broker=$("$here/configure-mosquitto.sh" "$root/etc/mosquitto")

if [ -n "$root" ]; then
    echo "Staged in $root. The image still needs the user kerbcast, and the unit enabled."
    exit 0
fi

id kerbcast >/dev/null 2>&1 || useradd --system --user-group --home-dir /var/lib/kerbcast --shell /usr/sbin/nologin kerbcast
chown kerbcast:kerbcast /var/lib/kerbcast
[ -z "$folder" ] || chgrp kerbcast /etc/kerbcast/box.key
if [ ! -d /run/systemd/system ]; then
    echo "Installed. systemd is not running, so the service was neither enabled nor started."
    exit 0
fi
systemctl daemon-reload
systemctl enable --quiet kerbcast
systemctl try-restart kerbcast-poll
[ -z "$new_broker" ] || systemctl try-restart mosquitto
if [ -n "$page" ]; then
    systemctl enable --quiet --now mosquitto || fail "the page needs a broker (on Debian: apt install mosquitto)"
    systemctl enable --quiet kerbcast-page
    systemctl restart kerbcast-page
    echo "The page is at http://127.0.0.1:8080"
fi
sync
if [ -n "$folder" ] || ls /etc/kerbcast/bundles/*.kcb >/dev/null 2>&1; then
    systemctl restart kerbcast || fail "the service did not start; see: journalctl -u kerbcast"
    find "$home/releases" -mindepth 1 -maxdepth 1 ! -name "$name" -exec rm -r {} +
    echo "Installed and running. See: kerbcast status"
else
    echo "Installed. Copy bundles to /etc/kerbcast/bundles, edit /etc/kerbcast/kerbcast.toml, then: systemctl start kerbcast"
fi
