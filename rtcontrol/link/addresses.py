"""Opening the right transport for an address."""

from rtcontrol.errors import InputError
from rtcontrol.link import serial_port, zeromq
from rtcontrol.link.access import Keys
from rtcontrol.link.transport import Transport

SOUND_CARD = "audio:"
in_this_process: dict[str, Transport] = {}  # simulated devices in lockstep, by address
own_processes: dict[str, Keys] = {}  # devices that this process has started, with the keys that they ask for


def is_zmq(address: str) -> bool:
    return address.startswith(("tcp://", "ipc://"))


def is_serial(address: str) -> bool:
    """Whether its baud limits what it can carry."""
    return not (is_zmq(address) or address.startswith(SOUND_CARD) or address in in_this_process)


def connect(address: str, baud: int, keys: Keys) -> Transport:
    """The controller's end."""
    if address in in_this_process:
        return in_this_process[address]
    keys = own_processes.get(address, keys)
    unused = _unused_keys(address, keys, keys.server, "--server-key")
    transport = zeromq.Client(address, keys) if is_zmq(address) else serial_port.open_port(address, baud)
    transport.advice += unused
    return transport


def listen(address: str, baud: int, keys: Keys) -> Transport:
    """The device's end."""
    unused = _unused_keys(address, keys, keys.allowed, "--allow")
    transport = zeromq.Server(address, keys) if is_zmq(address) else serial_port.serve_port(address, baud)
    transport.advice += unused
    return transport


def _unused_keys(address: str, keys: Keys, other_end: object, flag: str) -> tuple[str, ...]:
    """Keys that were given, but would not protect this link, are refused on a network and mentioned on a cable."""
    if not keys.secret or (is_zmq(address) and other_end):
        return ()
    for_monitors = flag == "--server-key" and keys.allowed and not keys.server
    if is_zmq(address):
        problem, remedy = f"a key protects {address} only together with {flag}", f"Give {flag} too"
    else:
        problem, remedy = f"keys cannot protect {address}, which is not ZeroMQ", "Use a tcp:// address"
    if "://" in address and not (keys.insecure or for_monitors):
        sentence = problem[0].upper() + problem[1:]
        raise InputError(f"{sentence}. {remedy}, leave the keys out, or accept that with --insecure.")
    return (f"The link is not encrypted: {problem}.",)
