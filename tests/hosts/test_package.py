"""The life of the Debian package on one host."""

from collections.abc import Callable
from pathlib import Path

from hosts import Host

UNITS = "regrow-coordinator regrow-node@1 regrow-node@2"
CONFIGURE = """
regrow secrets /etc/regrow
echo '# A note of the operator.' >> /etc/regrow/regrow.toml
cp /etc/regrow/regrow.toml /etc/regrow/coordinator.toml
for number in 1 2; do
    cp /etc/regrow/regrow.toml /etc/regrow/node-$number.toml
    printf 'listen = "127.0.0.1:740%s"\\ncapacity = "1GiB"\\n' $number >> /etc/regrow/node-$number.toml
done
chgrp regrow /etc/regrow/*
chmod 640 /etc/regrow/*
export REGROW_TOKEN_FILE=/etc/regrow/admin_token
"""
RUNNING = "cat /proc/[0-9]*/comm 2>/dev/null | grep -c '^regrow$' || true"
FINGERPRINT = "find /var/lib/regrow /etc/regrow/*token -type f -exec sha256sum {} + | sort"


def test_it_is_installed_upgraded_and_removed_and_the_data_stays(
    new_host: Callable[[str], Host], package: Path, later_package: Path
) -> None:
    host = new_host("host")
    host.shell(f"dpkg --install {package}")
    assert host.shell(RUNNING).strip() == "0"
    assert "--dry-run" in host.shell("man regrow-sync")
    assert "wait-healthy" in host.shell(". /usr/share/bash-completion/completions/regrow; declare -f _regrow")
    assert (
        host.shell(f"systemd-analyze verify --man=no {' '.join(f'{unit}.service' for unit in UNITS.split())} 2>&1")
        == ""
    )

    host.shell(f"{CONFIGURE}\nsystemctl start {UNITS}")
    host.wait_for_nodes(2)
    host.shell("head --bytes 1M /dev/urandom > sample; regrow put sample files/ --profile 1+1")
    read_back = "regrow get files/sample - | cmp - sample"

    assert "until you restart them" in host.shell(f"dpkg --install {later_package}")
    assert host.shell(RUNNING).strip() == "3"
    assert "A note of the operator" in host.shell("cat /etc/regrow/regrow.toml")
    host.shell(f"{read_back}; systemctl restart {UNITS}; {read_back}")

    host.shell("dpkg --remove regrow; test ! -e /usr/bin/regrow")
    assert host.shell(RUNNING).strip() == "0"
    kept = host.shell(FINGERPRINT)
    host.shell("dpkg --purge regrow")
    assert host.shell(FINGERPRINT) == kept
    host.shell(f"dpkg --install {later_package}; systemctl start {UNITS}; {read_back}")


def test_the_server_runs_with_the_packaged_settings_once_it_has_a_secret(
    new_host: Callable[[str], Host], package: Path
) -> None:
    host = new_host("host")
    host.shell(f"dpkg --install {package}")
    assert host.shell("systemd-analyze verify --man=no regrow-server.service 2>&1") == ""
    assert "cannot read /etc/regrow/secret" in host.shell("systemctl start regrow-server 2>&1 || true")
    host.shell(
        "regrow cluster-secret /etc/regrow/secret; chown regrow /etc/regrow/secret; systemctl start regrow-server"
    )
    host.shell("export REGROW_CONFIG=/etc/regrow/server.toml; echo kept | regrow put - files/key")
    assert host.shell("regrow get files/key -") == "kept\n"
    host.shell("dpkg --remove regrow")
    assert host.shell(RUNNING).strip() == "0"
