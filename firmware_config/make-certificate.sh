#!/bin/sh
# Makes NAME.crt and NAME.key in this folder, and first the authority that signs them, ca.crt and ca.key.
#
#   make-certificate.sh centre centre.example.org    a broker, with each host name or address that it is reached by
#   make-certificate.sh kerb-0017                    a box or a person; NAME is the user in the broker's ACL
#
# Python 3.13 refuses an authority with no keyUsage, and a certificate with no key identifiers, so all are set.
set -eu

[ $# -ge 1 ] || { echo "usage: make-certificate.sh NAME [HOST...]" >&2 && exit 2; }
name=$1
shift
case $name in
    ca | "" | *[!A-Za-z0-9._-]*) echo "make-certificate.sh: NAME takes letters, digits, . _ and -, and is not ca" >&2 && exit 2 ;;
esac
[ ! -e "$name.key" ] || { echo "make-certificate.sh: $name.key exists" >&2 && exit 1; }

certify() {
    file=$1 subject=$2
    shift 2
    openssl req -config /dev/null -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj "/CN=$subject" \
        -keyout "$file.key" -out "$file.crt" -addext subjectKeyIdentifier=hash "$@" 2>"$file.log" ||
        { cat "$file.log" >&2 && exit 1; }
    rm "$file.log"
}

[ -e ca.crt ] || certify ca "Kerbcast authority" -days 7300 \
    -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign,cRLSign

hosts=
for host; do
    case $host in
        *:*) hosts=$hosts,IP:$host ;;
        *[!0-9.]*) hosts=$hosts,DNS:$host ;;
        *) hosts=$hosts,IP:$host ;;
    esac
done
if [ -n "$hosts" ]; then
    set -- -addext extendedKeyUsage=serverAuth -addext "subjectAltName=${hosts#,}"
else
    set -- -addext extendedKeyUsage=clientAuth
fi
certify "$name" "$name" -days 3650 -CA ca.crt -CAkey ca.key -addext authorityKeyIdentifier=keyid \
    -addext basicConstraints=critical,CA:FALSE -addext keyUsage=critical,digitalSignature "$@"
