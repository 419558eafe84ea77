#!/bin/sh
# Gives a stock Mosquitto the box's settings, and leaves any other as it is. Prints "changed" if it wrote anything.
#
#   configure-mosquitto.sh /etc/mosquitto
#
# allow_anonymous and acl_file hold for the whole broker, and a second acl_file or listener stops it from starting. So
# they are never added beside settings that someone else has made.
set -eu

here=$(cd "$(dirname "$0")" && pwd)
folder=$1
conf=$folder/conf.d/kerbcast.conf
acl=$folder/kerbcast.acl
# The SHA-256 of each version of the two files that an earlier release installed.
released="3a86660d0c255d3a0ebd4d74f12831d410d4dbeba9e1d88e49eee18535181083
36858e9b525ff620c34fdbd1a70e7019e8d8504f4d85b19cd69660b695edbbfa"

say() {
    echo "configure-mosquitto.sh: $1" >&2
}

# Whether a file is absent, or just as this script or an earlier one left it.
is_ours() {
    [ ! -e "$1" ] || cmp -s "$1" "$here/$2" || echo "$released" | grep -qx "$(sha256sum <"$1" | cut -c1-64)"
}

# Prints the first setting that Debian's package does not make.
site_setting() {
    stock='pid_file .*|persistence true|persistence_location .*|log_dest .*|include_dir /etc/mosquitto/conf.d/?'
    for file in "$folder/mosquitto.conf" "$folder"/conf.d/*.conf; do
        [ -e "$file" ] && [ "$file" != "$conf" ] || continue
        found=$(sed 's/^[[:space:]]*//; s/[[:space:]]*$//' "$file" | grep -Evx "|#.*|$stock" | head -n 1)
        [ -z "$found" ] || { echo "$file sets ${found%%[[:space:]]*}" && return; }
    done
    is_ours "$conf" mosquitto-box.conf || { echo "$conf has been edited" && return; }
    is_ours "$acl" mosquitto-box.acl || echo "$acl has been edited"
}

[ -d "$folder" ] || exit 0
reason=$(site_setting)
if [ -n "$reason" ]; then
    say "$reason, so Mosquitto's settings are left as they are."
    say "Compare them with mosquitto-box.conf and mosquitto-box.acl in $here; docs/brokers.md says what matters."
    if grep -qs '^allow_anonymous true' "$conf" && grep -qsr '^[[:space:]]*password_file' "$folder"; then
        say "WARNING: $conf lets in anonymous clients, though this broker has passwords. Remove it unless that is meant."
    fi
elif ! cmp -s "$conf" "$here/mosquitto-box.conf" || ! cmp -s "$acl" "$here/mosquitto-box.acl"; then
    install -D -m 644 "$here/mosquitto-box.acl" "$acl"
    install -D -m 644 "$here/mosquitto-box.conf" "$conf"
    echo changed
fi
