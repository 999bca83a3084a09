#!/usr/bin/env bash
# Installs or removes the gateway or the central services. It is run through make.
# Usage: install.sh install|uninstall [gateway|central]
# Neither action changes stored data or existing settings.
# If DESTDIR is set, the files are placed under that folder, and users and systemd are not changed.
set -euo pipefail
umask 022
cd "$(dirname "$0")/.."

action=$1 part=${2:-gateway}
root=${DESTDIR:-}
home=$root/opt/n2ogw
units=$root/etc/systemd/system
link=$root/usr/local/bin/n2ogw
if [[ $part == gateway ]]; then
    name=n2ogw target=$action services=(n2ogw)
else
    name=n2ogw-central target=$action-central services=(n2ogw-central n2ogw-web n2ogw-alarms)
fi
settings=$root/etc/$name
data=$root/var/lib/$name

fail() { echo "$1" >&2; exit 2; }
is_live() { [[ -z $root && -d /run/systemd/system ]]; }
[[ -n $root || $EUID == 0 ]] || fail "This needs root: sudo make $target"

# A gateway and central on one machine share the program, so an upgrade of either must suit both.
build_environment() {
    local python=${PYTHON:-python3} draft=$home/venv.new package=.
    # uname would mislead here, because the 32-bit Raspberry Pi OS runs on a 64-bit kernel.
    [[ $(getconf LONG_BIT) == 64 ]] ||
        echo "Warning: this system is 32-bit. n2ogw is untested there, and its packages may not install; use a 64-bit one." >&2
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || fail "n2ogw needs Python 3.11 or later; set PYTHON="
    if [[ $part == central || -e $units/n2ogw-central.service ]]; then package='.[central]'; fi
    rm -rf "$draft"
    "$python" -m venv "$draft" || fail "Install venv first: sudo apt-get install python3-venv"
    "$draft/bin/python" -m pip install --quiet --constraint constraints.txt "$package" ||
        fail "Nothing was changed. The packages could not be installed; see above."
    if [[ -e $units/n2ogw.service && -e $root/etc/n2ogw/site.toml ]]; then
        "$draft/bin/n2ogw" config check -c "$root/etc/n2ogw/site.toml" >/dev/null ||
            fail "Nothing was changed. Correct the settings, then install again."
    fi
    sed -i '1c#!/opt/n2ogw/venv/bin/python' "$draft/bin/n2ogw"
}

add_user() {
    id $name >/dev/null 2>&1 || useradd --system --user-group --home-dir "$data" --shell /usr/sbin/nologin $name
    for group in dialout gpio; do
        if [[ $part == gateway ]] && getent group $group >/dev/null; then usermod --append --groups $group $name; fi
    done
    chown $name:$name "$data"
    # New files there, such as certificates, then belong to the service's group.
    chgrp $name "$settings" "$settings"/*.toml
    chmod g+s "$settings"
}

# Copies an example file to the path $1, edited by the sed script $2, unless that file exists already.
write_once() { [[ -e $1 ]] || sed "$2" "config/examples/${1##*/}" | install -m 640 /dev/stdin "$1"; }

settle_gateway() {
    write_once "$settings/site.toml" 's|^data_dir = .*|data_dir = "/var/lib/n2ogw"\ncontrol_socket = "/run/n2ogw/control.sock"|'
    install -m 644 systemd/99-n2ogw.rules.example "$settings/"
    next="Edit /etc/n2ogw/site.toml, run 'sudo n2ogw doctor', then: sudo systemctl enable --now n2ogw"
    look="n2ogw status"
}

settle_central() {
    write_once "$settings/central.toml" 's|^database = .*|database = "/var/lib/n2ogw-central/central.db"|'
    install -m 644 config/examples/mosquitto.{conf,acl} "$settings/"
    next="Continue with the certificates in docs/central/install.md."
    look="sudo -u n2ogw-central n2ogw central status"
}

install_part() {
    mkdir -p "$home" "$units" "$(dirname "$link")"
    build_environment
    install -d -m 750 "$settings" "$data"
    "settle_$part"
    [[ -n $root ]] || add_user

    # The services are stopped only now, so the old version keeps running until the new one is complete.
    local running=() unit
    for unit in systemd/*.service; do
        unit=$(basename "$unit" .service)
        if is_live && [[ $(systemctl is-active "$unit") == @(active|activating) ]]; then running+=("$unit"); fi
    done
    if ((${#running[@]})); then systemctl stop "${running[@]}"; fi
    rm -rf "$home/venv"
    mv "$home/venv.new" "$home/venv"
    ln -sfn /opt/n2ogw/venv/bin/n2ogw "$link"
    for unit in systemd/*.service; do
        if [[ -e $units/${unit##*/} || " ${services[*]} " == *" $(basename "$unit" .service) "* ]]; then
            install -m 644 "$unit" "$units/"
        fi
    done
    if is_live; then systemctl daemon-reload; fi
    if ((${#running[@]})); then systemctl start "${running[@]}"; fi
    if [[ " ${running[*]} " == *" $name "* ]]; then echo "Upgraded and running. Look at: $look"; else echo "Installed. $next"; fi
}

uninstall_part() {
    for unit in "${services[@]}"; do
        if is_live && [[ -e $units/$unit.service ]]; then systemctl disable --now "$unit"; fi
        rm -f "$units/$unit.service"
    done
    [[ -e $units/n2ogw.service || -e $units/n2ogw-central.service ]] || rm -rf "$home" "$link"
    if is_live; then systemctl daemon-reload; fi
    echo "Removed. Kept: /etc/$name, /var/lib/$name and the user $name."
}

"${action}_part"
