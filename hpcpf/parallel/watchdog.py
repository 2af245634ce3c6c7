"""Ending a job whose hosts have lost touch, where MPI would wait for ever.

Each host's first rank keeps an idle TCP connection to the root, and the host's other ranks keep one
to that rank. The operating systems probe these connections and answer the probes, whatever the
ranks are doing. So no slow model can trip the watchdog, not even one that holds Python's lock.
"""

import errno
import math
import os
import secrets
import selectors
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from hpcpf.parallel import launcher
from hpcpf.parallel.communicator import Communicator

PATIENCE_SECONDS = 300.0
_CONNECTING_SECONDS = 10.0
#: How long a host leaves it to the root to speak and end the job.
_DEFERENCE_SECONDS = 5.0


@contextmanager
def watchdog(comm: Communicator, patience: float, cure: str) -> Iterator[list[str]]:
    """All ranks enter this together. It yields warnings, and does nothing on one host."""
    hosts = comm.all_texts(socket.gethostname()) if patience else []
    if len(set(hosts)) < 2 or not hasattr(socket, "TCP_USER_TIMEOUT"):
        yield []
        return
    with ExitStack() as stack:
        links, problem = {}, ""
        try:
            links = _connect(comm, hosts, stack)
            for link in links:
                _keep_probing(link, patience)
        except OSError as error:
            problem = f"{hosts[comm.rank]}: {error}"
        if problem := next(filter(None, comm.all_texts(problem)), ""):
            yield [
                f"the watchdog cannot connect the hosts ({problem}), so a cut link may hang the job"
            ]
            return
        waking, woken = map(stack.enter_context, socket.socketpair())
        words = f"for {patience:g} s. Mend the network or leave that host out, and {cure}"
        thread = threading.Thread(
            target=_watch, args=(links, woken, words, comm.is_root), daemon=True
        )
        thread.start()
        stack.callback(thread.join)
        stack.callback(waking.close)
        yield []


def _connect(comm: Communicator, hosts: list[str], stack: ExitStack) -> dict[socket.socket, str]:
    """This rank's connections, with the host at the far end. No port stays open afterwards."""
    leaders = {host: rank for rank, host in reversed(list(enumerate(hosts)))}
    parents = [leaders[h] if leaders[h] != rank else 0 for rank, h in enumerate(hosts)]
    children = {rank for rank in range(1, comm.size) if parents[rank] == comm.rank}
    token = comm.on_root(lambda: secrets.token_hex(16)).encode()
    # A host may know itself by a loopback address, so another one looks the root's up.
    address, asker = "", sorted(leaders.values())[1]
    with suppress(OSError):
        address = socket.gethostbyname(hosts[0]) if comm.rank == asker else ""
    address, server, port = comm.all_texts(address)[asker], None, 0
    addresses = [address if host == hosts[0] else "127.0.0.1" for host in hosts]
    with suppress(OSError):
        if children and address:
            server = socket.create_server((addresses[comm.rank], 0), backlog=len(children) + 8)
            port = server.getsockname()[1]
    ports, links = comm.all_items([port]), {}
    with server or ExitStack():
        if not all(ports[parent] for parent in parents):
            raise OSError(f"no port can be opened at the address of {hosts[0]}")
        if not comm.is_root:
            parent = parents[comm.rank]
            link = socket.create_connection((addresses[parent], ports[parent]), _CONNECTING_SECONDS)
            links[stack.enter_context(link)] = hosts[parent]
            link.sendall(token + comm.rank.to_bytes(4))
        deadline = time.monotonic() + _CONNECTING_SECONDS
        while server and children:
            server.settimeout(max(deadline - time.monotonic(), 1e-3))
            link = stack.enter_context(server.accept()[0])
            link.settimeout(_CONNECTING_SECONDS)
            greeting = link.recv(len(token) + 4)
            if greeting[:-4] == token:
                children.discard(child := int.from_bytes(greeting[-4:]))
                links[link] = hosts[child]
    return links


def _keep_probing(link: socket.socket, patience: float) -> None:
    interval = min(max(1, math.floor(patience / 5)), 600)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, interval)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, interval)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(min(1000 * patience, 2e9)))


def _watch(
    links: dict[socket.socket, str], woken: socket.socket, words: str, is_root: bool
) -> None:
    """A connection that is closed is no cause: the launcher knows of ranks that have ended."""
    with selectors.DefaultSelector() as selector:
        for link in (woken, *links):
            selector.register(link, selectors.EVENT_READ, link)
        while (link := selector.select()[0][0].data) is not woken:
            try:
                if link.recv(1):
                    _end(links)
            except OSError as error:
                if error.errno != errno.ECONNRESET:
                    time.sleep(0 if is_root else _DEFERENCE_SECONDS)
                    message = f"{socket.gethostname()} has heard nothing from {links[link]} {words}"
                    with suppress(OSError):
                        os.write(2, f"hpcpf: error: {message}.\n".encode())
                    time.sleep(0.2)  # lets the launcher pass the message on
                    _end(links)
            selector.unregister(link)


def _end(links: dict[socket.socket, str]) -> None:
    """Every rank ends itself, since the launcher may be out of reach."""
    for link in links:
        with suppress(OSError):
            link.send(b"!")
    launcher.end_proxy()
    os._exit(1)
