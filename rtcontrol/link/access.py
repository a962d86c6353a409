"""Who may connect over ZeroMQ: the holders of listed CURVE keys, or the user who started the run."""

import contextlib
import functools
import ipaddress
import os
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import platformdirs
import zmq

from rtcontrol.errors import InputError
from rtcontrol.files import check_output, read_text
from rtcontrol.rig.schema import Access


@dataclass(frozen=True)
class Keys:
    secret: bytes | None = None  # our own
    server: bytes | None = None  # the public key of whom we connect to
    allowed: frozenset[bytes] = frozenset()  # the public keys of who may connect to us
    insecure: bool = False


def load_keys(access: Access, folder: Path) -> Keys:
    if (access.server_key_file or access.allowed_clients) and not access.key_file:
        raise InputError("CURVE needs your own key too. Give --key (access.key_file), from `rtcontrol keys NAME`.")
    return Keys(
        _read_key(folder / access.key_file, "secret") if access.key_file else None,
        _read_key(folder / access.server_key_file, "public") if access.server_key_file else None,
        frozenset(_read_key(folder / name, "public") for name in access.allowed_clients),
        access.insecure,
    )


def users_key_file() -> Path:
    return platformdirs.user_state_path("rtcontrol") / "user.key_secret"


@functools.cache
def users_own_keys() -> Keys:
    """For either end of a link between two of this user's processes. Nobody else can read the secret's file.

    If that file cannot be kept, the secret lasts only as long as this process, and no other can connect.
    """
    path = users_key_file()
    if not (path.is_file() and path.stat().st_size):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                make_keys(Path(folder, "user"))[1].replace(path)
        except (OSError, InputError):
            return keys_of_one(zmq.curve_keypair()[1])
    try:
        return keys_of_one(_read_key(path, "secret"))
    except InputError:
        raise InputError(f"{path} holds no key. Delete it, and a new one is made.") from None


def keys_of_one(secret: bytes, others: frozenset[bytes] = frozenset()) -> Keys:
    """For either end of a link that admits the holder of this secret, and those others."""
    public = zmq.curve_public(secret)
    return Keys(secret, public, others | {public})


def keys_for_monitors(address: str, given: Keys) -> Keys:
    """Those that the user has listed, or else only this user. On a network, `permitted` has the last word."""
    if given.secret and given.allowed:
        return keys_of_one(given.secret, given.allowed)
    return users_own_keys() if is_local(address) else Keys(insecure=given.insecure)


def _read_key(path: Path, half: str) -> bytes:
    match = re.search(rf'{half}-key\s*=\s*"([0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{{}}@%$#]{{40}})"', read_text(path, 1 << 20))
    if not match:
        suffix = ".key_secret" if half == "secret" else ".key"
        raise InputError(f"{path}: it holds no {half} key. Give the {suffix} file that `rtcontrol keys` made.")
    return match[1].encode()


def make_keys(name: Path) -> tuple[Path, Path]:
    """Write NAME.key and NAME.key_secret, in ZeroMQ's certificate format."""
    paths = name.with_name(f"{name.name}.key"), name.with_name(f"{name.name}.key_secret")
    for path in paths:
        check_output(path)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    for path, content, mode in zip(paths, (text, f'{text}    secret-key = "{secret}"\n'), (0o644, 0o600), strict=True):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
            file.write(content)
    return paths


def is_local(address: str) -> bool:
    host = address.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    with contextlib.suppress(ValueError):
        return address.startswith("ipc://") or host == "localhost" or ipaddress.ip_address(host).is_loopback
    return False


def permitted(address: str, *, encrypted: bool, insecure: bool, remedy: str) -> str:
    """The address as ZeroMQ wants it, once it is known to be local, encrypted or knowingly open."""
    if not address.isprintable():
        raise InputError(f"{address}: ZeroMQ takes only names in UTF-8. Give a relative path, or another one.")
    if address.startswith("ipc://"):
        return address
    match = re.fullmatch(r"tcp://(.+):(\d{1,5}|\*)", address)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(f"{address}: not a ZeroMQ address. Write it as tcp://127.0.0.1:5870 or ipc://PATH.")
    host = "127.0.0.1" if match[1] == "localhost" else match[1]
    if not (is_local(address) or encrypted or insecure):
        raise InputError(
            f"{address} is not a loopback address, so others on the network could move the rig. "
            f"Make keys with `rtcontrol keys NAME` and give {remedy}, or accept the risk with --insecure."
        )
    return f"tcp://{host}:{match[2]}"
