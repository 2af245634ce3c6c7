"""Hosts made of network namespaces, between which MPI really talks TCP.

Each has its own name, address, /dev/shm and folder `local`. They hang on a bridge in one more
namespace, where the launcher runs, and none has a route to the machine's own network. A namespace
lasts as long as the sleeping process that holds it.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT, finish

NAMES = ("east", "west")


class UnavailableError(Exception):
    pass


class Hosts:
    def __init__(self, home):
        self.home, self.local, self.holders = home, home / "local", {}

    def start(self):
        if missing := [tool for tool in ("ip", "unshare", "nsenter") if not shutil.which(tool)]:
            raise UnavailableError(f"{missing[0]} is not installed")
        self.local.mkdir()
        addresses = {name: f"10.77.0.{k}" for k, name in enumerate(("head", *NAMES), 1)}
        table = [f"{address} {name}\n" for name, address in addresses.items()]
        (self.home / "hosts").write_text("".join(["127.0.0.1 localhost\n", *table]))
        for name in addresses:
            self._make(name)
        self.ip("head", "link add bridge0 up type bridge")
        self.ip("head", f"addr add {addresses['head']}/24 dev bridge0")
        for name in NAMES:
            pid = self.holders[name].pid
            self.ip("head", f"link add {name} type veth peer name eth0 netns {pid}")
            self.ip("head", f"link set {name} master bridge0 up")
            self.ip(name, f"addr add {addresses[name]}/24 dev eth0")
            self.ip(name, "link set eth0 up")
        cases = "".join(f"{name}) pid={self.holders[name].pid} ;;\n" for name in NAMES)
        (self.home / "ssh").write_text(  # the launcher calls it as: ssh -x HOST COMMAND
            f"#!/bin/sh\ncase $2 in\n{cases}esac\nshift 2\n"
            'exec nsenter -t "$pid" -n -u -m -i sh -c "$*"\n'
        )
        (self.home / "ssh").chmod(0o700)

    def stop(self):
        for holder in self.holders.values():
            holder.communicate()

    def ip(self, host, words):
        done = subprocess.run(
            [*self._on(host), "ip", *words.split()], capture_output=True, text=True
        )
        if done.returncode:
            raise UnavailableError(done.stderr.strip())

    def link(self, host, up):
        """A host that is cut off keeps its carrier, and its packets vanish."""
        self.ip("head", f"link set {host} {'master bridge0' if up else 'nomaster'}")

    def spawn(self, hosts, ranks, *arguments):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        launcher = ["mpirun", "-launcher", "ssh", "-launcher-exec", self.home / "ssh", "-wdir", "/"]
        launcher += ["-localhost", "10.77.0.1", "-hosts", ",".join(hosts), "-n", ranks]
        return subprocess.Popen(
            list(
                map(str, [*self._on("head"), *launcher, sys.executable, "-m", "hpcpf", *arguments])
            ),
            env={**os.environ, "PATH": path, "PYTHONPATH": str(ROOT)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def launch(self, *arguments):
        with self.spawn(*arguments) as job:
            return finish(job)

    def bytes_sent(self, host):
        table = Path(f"/proc/{self.holders[host].pid}/net/dev").read_text()
        return int(table.partition("eth0:")[2].split()[8])

    def _on(self, host):
        return ["nsenter", "-t", str(self.holders[host].pid), "-n", "-u", "-m", "-i"]

    def _make(self, name):
        script = (
            'hostname "$0"; mount --bind "$1" /etc/hosts; mount -t tmpfs none /dev/shm; '
            'mount -t tmpfs none "$2"; ip link set lo up; echo ready; exec cat'
        )
        holder = self.holders[name] = subprocess.Popen(
            [
                "unshare",
                "-n",
                "-u",
                "-m",
                "-i",
                "sh",
                "-ec",
                script,
                name,
                self.home / "hosts",
                self.local,
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        if (said := holder.stdout.readline().strip()) != "ready":
            raise UnavailableError(said)
