"""Hosts that are namespaces of this machine, on a network that reaches nothing else.

Each has its own processes, name and mounts. Its /etc, /usr and /var are this machine's under an overlay, so
whatever is installed on it stays on it.
"""

import shutil
import subprocess
import sys
import uuid
from pathlib import Path

from commands import run, until

SUBNET = "10.99.0"
PATH = f"/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin:{Path(sys.executable).parent}"
# The first process reaps the daemons that end, and takes all others with it when its input is closed.
SET_UP = """
set -eu
for folder in etc usr var; do
    mkdir "$1/$folder" "$1/$folder.work"
    mount -t overlay overlay -o "lowerdir=/$folder,upperdir=$1/$folder,workdir=$1/$folder.work" "/$folder"
done
mount -t tmpfs tmpfs /run
mkdir -p /run/systemd/system
install "$2" /usr/local/sbin/systemctl
install "$2" /usr/bin/systemctl
hostname "$3"
ip link set lo up
echo ready
read -r || true
"""


class Host:
    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        self.home = folder / "home"
        self.home.mkdir(parents=True)
        self.folder = folder
        unshare = ["unshare", "--mount", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
        arguments = [str(folder), str(Path(__file__).with_name("systemctl")), name]
        command = [*unshare, "bash", "-c", SET_UP, "bash", *arguments]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.process.stdout and self.process.stdout.readline() == b"ready\n"
        pid = self.process.pid
        self.first_pid = Path(f"/proc/{pid}/task/{pid}/children").read_text().strip()

    def shell(self, script: str) -> str:
        """The output of a script that must succeed. Its variables and functions are there for the next one."""
        kept = self.folder / "shell-state"
        kept.touch()
        whole = f"set -eo pipefail\ncd {self.home}\n. {kept}\n{script}\n{{ export -p; declare -f; }} > {kept}"
        enter = ["nsenter", f"--target={self.first_pid}", "--mount", "--net", "--uts", "--pid"]
        variables = [f"PATH={PATH}", f"HOME={self.home}", "LANG=C.UTF-8", "AWS_EC2_METADATA_DISABLED=true"]
        return run(*enter, "env", "-i", *variables, "bash", "-c", whole).decode()

    def receive(self, file: Path) -> None:
        shutil.copy(file, self.home)

    def new_disk(self, variable: str) -> None:
        """Sets a variable of its shell to an empty disk, which is a sparse file."""
        disk = self.folder / f"disk-{uuid.uuid4().hex}"
        self.shell(f"truncate --size 2G {disk}; export {variable}={disk}")

    def wait_for_nodes(self, count: int) -> None:
        ask = """regrow status --json | jq '[.nodes[] | select(.state == "up")] | length' || true"""
        until(f"{count} nodes are up", lambda: self.shell(ask).strip(), lambda up: up == str(count))

    def stop(self) -> None:
        self.process.communicate()


def connect(hosts: list[Host]) -> None:
    """Gives each host an address on a bridge in the first, and the names of all."""
    hub = hosts[0]
    names = "".join(f"{SUBNET}.{number} {host.name}\n" for number, host in enumerate(hosts, 1))
    hub.shell(f"ip link add eth0 type bridge; ip address add {SUBNET}.1/24 dev eth0; ip link set eth0 up")
    for number, host in enumerate(hosts[1:], 2):
        ends = [f"port{number}", "netns", hub.first_pid, "type", "veth", "peer", "eth0", "netns", host.first_pid]
        run("ip", "link", "add", *ends)
        hub.shell(f"ip link set port{number} master eth0 up")
        host.shell(f"ip address add {SUBNET}.{number}/24 dev eth0; ip link set eth0 up")
    for host in hosts:
        host.shell(f"printf '127.0.0.1 localhost\n{names}' > /etc/hosts")
