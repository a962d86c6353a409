"""The commands that set a rig up."""

from pathlib import Path
from typing import Annotated

import typer

from rtcontrol.cli import options, terminal


def init(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The new rig file.", show_default=False)],
    like: Annotated[str, typer.Option(metavar="RIG", help="The rig to copy: shaker-serial for a real one.")] = "impact",
) -> None:
    """Write a commented rig file to start from."""
    from rtcontrol.files import check_output, whole_file
    from rtcontrol.rig.loading import find_rig

    rig = terminal.load(like, None)
    copies = {file: find_rig(like)}
    if rig.keys.model.endswith(".py") and not Path(rig.keys.model).is_absolute():
        copies[file.parent / rig.keys.model] = Path(rig.model.file)
    for new in copies:
        check_output(new)
    for new, old in copies.items():
        with whole_file(new) as draft:
            draft.write_bytes(old.read_bytes())
    terminal.say(f"Wrote {' and '.join(map(str, copies))}. Edit it, then run: rtcontrol attractors {file}")


def keys(
    name: Annotated[
        Path, typer.Argument(metavar="NAME", help="Writes NAME.key and NAME.key_secret.", show_default=False)
    ],
) -> None:
    """Make a CURVE key pair for ZeroMQ across a network."""
    from rtcontrol.link.access import make_keys

    public, secret = make_keys(name)
    terminal.say(f"Wrote {secret}, to keep here for --key, and {public}, to give to the other end.")


def clear(
    rig: options.RigName,
    port: options.Port = None,
    settings: options.Settings = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    insecure: options.Insecure = False,
) -> None:
    """Clear a device's latched trip. It stays disarmed."""
    from rtcontrol.plants.linked import clear_trip

    loaded = terminal.load(rig, settings, terminal.access(key=key, server_key=server_key, insecure=insecure))
    if not (address := port or loaded.link.port):
        raise loaded.error("link.port", "is not set. Give the device's address with --port")
    cleared = clear_trip(loaded, address)
    terminal.show(
        f"Cleared the trip ({cleared}). The device is disarmed." if cleared else "The device was not tripped."
    )
