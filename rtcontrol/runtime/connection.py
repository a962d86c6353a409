"""`connect`: an `Experiment` whose loop runs apart from the user's code, so that this can hold up no tick.

The loop gets a process of its own, because one long call into C would stop every thread of the user's. A plant, a law
or a model that is an object cannot go to another process, so with those the loop gets a thread.
"""

import concurrent.futures
import contextlib
import dataclasses
import os
import pickle
import queue
import subprocess
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import IO, Any, Unpack

from rtcontrol.control.strategies.custom import Law
from rtcontrol.errors import CutShort, InputError, NearLimit, RigFault, SensorChecked
from rtcontrol.files import AnyPath
from rtcontrol.plants.plant import Plant
from rtcontrol.rig.loading import AnyRig
from rtcontrol.rig.rig import Rig
from rtcontrol.runtime.experiment import Experiment
from rtcontrol.runtime.helpers import APART, PYTHON
from rtcontrol.runtime.launch import Connection, Needs, Reach, Setup, conduct, set_up
from rtcontrol.runtime.targets import gather_targets
from rtcontrol.signals import Stop, behind_other_handlers, on_interrupt

Message = tuple[str, Any]  # its kind, and what it holds
Send = Callable[[Message], None]  # never blocks


class Server:
    """The loop's side. It is sent a `call` or a `stop`, and sends `say`, `warn`, an `answer`, and at last `end`."""

    def __init__(self, send: Send) -> None:
        self._send, self._stop, self._call = send, Stop(), concurrent.futures.Future[Any]()

    def receive(self, message: Message) -> None:
        if message[0] == "call":
            self._call.set_result(message[1])
        else:
            self._stop.interrupt()

    def run(self, rig: Rig, setup: Setup, talks: bool) -> None:
        say, warn = (lambda text: self._send(("say", text))), (lambda text: self._send(("warn", text)))
        setup = dataclasses.replace(setup, say=say if talks else None, warning=warn, stop=self._stop)
        try:
            tables = []
            with contextlib.suppress(InputError):  # a rig with no attractors can still be measured
                tables = gather_targets(rig, [])[0]
            outcome, _ = conduct(rig, self._serve, setup, Needs(tables, changes=("amplitude", "frequency")))
            outcome.raise_if_cut_short()
            self._send(("end", None))
        except BaseException as error:
            self._send(("end", error))

    def _serve(self, experiment: Experiment) -> None:
        """What the guard finds between two verbs is dealt with at once, and raised in place of the next."""
        experiment.measure_only()
        answer: tuple[Any, Exception | None] = experiment.disarm() if experiment.armed else None, None
        while True:
            self._call, passed = concurrent.futures.Future(), None
            self._send(("answer", answer))
            while not self._call.done():
                try:
                    experiment.await_result(self._call)
                except (NearLimit, CutShort) as error:
                    passed = _as_fault(error)
            if (call := self._call.result()) is None:
                if passed:
                    raise passed
                return
            try:
                answer = experiment._perform(*call) if call[0] == "disarm" or not passed else None, passed
            except (NearLimit, CutShort) as error:
                answer = None, _as_fault(error)
            except (InputError, TypeError) as error:
                answer = None, error


def _as_fault(error: NearLimit | CutShort) -> NearLimit:
    """One that a user's procedure can catch, and go on from."""
    if isinstance(error, NearLimit):
        return error
    if isinstance(error, SensorChecked):
        return NearLimit("near-limit", f"{error}. The rig is now at rest, so set the forcing again.")
    return NearLimit("no-response", f"{error}.")


class Client(Experiment):
    """The user's side. It passes each verb to the server."""

    def __init__(self, rig: Rig, setup: Setup) -> None:
        self.rig, self._setup = rig, setup
        self._answers, self._ended, self._turn = queue.SimpleQueue[Any](), threading.Event(), threading.Lock()
        self._busy, self._closing, self._heard = True, False, False
        self._cause: BaseException | None = None  # of the end
        self._stopped: BaseException = RigFault("stopped", "the experiment has ended. Connect again.")  # if asked for
        self._error: BaseException | None = None  # from `say`
        inbox = queue.SimpleQueue[Message]()
        quiet = dataclasses.replace(setup, say=None, warning=print, start=[0.0] * rig.model.size)
        if rig.functions or setup.plant or setup.law:
            server = Server(inbox.put)
            self._send: Send = server.receive
            _start(server.run, rig, quiet, bool(setup.say))
        else:
            process = subprocess.Popen([*PYTHON, __name__], stdin=subprocess.PIPE, stdout=subprocess.PIPE, **APART)
            outbox = queue.SimpleQueue[Message]()
            self._send = outbox.put
            outbox.put(("run", (rig, quiet, bool(setup.say))))
            _start(_relay, process, outbox, inbox.put)
        self._listener = _start(self._listen, inbox)

    def _listen(self, inbox: "queue.SimpleQueue[Message]") -> None:
        while (message := inbox.get())[0] != "end":
            kind, value = message
            try:
                {"say": self._setup.tell, "warn": self._setup.warning, "answer": self._answers.put}[kind](value)
            except OSError:  # the terminal may be gone
                pass
            except BaseException as error:
                self._error = self._error or error
                self._send(("stop", None))
        self._cause = self._error or (self._stopped if isinstance(message[1], KeyboardInterrupt) else message[1])
        self._ended.set()
        self._answers.put(None)

    def _perform(self, name: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        try:
            pickle.dumps((arguments, keywords))
        except Exception as error:
            raise InputError(f"{name} takes plain numbers and text ({error}).") from None
        with self._turn:
            if not self._ended.is_set():
                self._busy = True
                self._send(("call", (name, arguments, keywords)))
            return self._answer()

    def _answer(self) -> Any:
        try:
            answer = None if self._ended.is_set() else self._answers.get()
        except BaseException:  # nobody is left to take the answer
            self._send(("stop", None))
            raise
        if answer is None:
            self._heard = True
            raise self._cause or RigFault("stopped", "the experiment has ended. Connect again.")
        self._busy, (value, error) = False, answer
        if error:
            raise error
        return value

    def stop(self) -> None:
        """Ramp down and end the experiment. Any thread may call this. It returns once the rig is at rest."""
        self._stopped = RigFault("stopped", "stop() has ended the experiment. To move the rig, connect again.")
        self._send(("stop", None))
        if threading.current_thread() is not self._listener:
            self._ended.wait()

    def _interrupt(self) -> None:
        self._stopped = KeyboardInterrupt()
        self._send(("stop", None))
        if threading.current_thread() is threading.main_thread() and not self._closing:
            raise KeyboardInterrupt

    def _overhear(self) -> None:
        """A Ctrl-C whose handler may be another's. That handler has told the user's program already."""
        self._send(("stop", None))

    def _close(self) -> BaseException | None:
        """Returns a cause of the end that no verb has raised, unless that was only `stop`."""
        self._closing = True
        self._send(("stop", None) if self._busy else ("call", None))
        self._ended.wait()
        only_stopped = self._cause is self._stopped and isinstance(self._cause, RigFault)
        return None if self._heard or only_stopped else self._cause


@contextlib.contextmanager
def connect(
    rig: AnyRig,
    port: str | None = None,
    log: AnyPath | None = None,
    monitor: bool = False,
    *,
    channel: str | None = None,
    law: str | Law | None = None,
    plant: Plant | None = None,
    **connection: Unpack[Reach],
) -> Iterator[Experiment]:
    """Give an `Experiment` on this rig. Nothing moves before it is armed, and however the block ends, it ramps down."""
    given = Connection(port=port, log=log, **connection)
    client = Client(*set_up(rig, given, channel, law, monitor=monitor, plant=plant))
    with on_interrupt(client._interrupt), behind_other_handlers(client._overhear):
        try:
            client._answer()
            yield client
        finally:
            unheard = client._close()
    if unheard:
        raise unheard


def _start(work: Callable[..., None], *arguments: Any) -> threading.Thread:
    (thread := threading.Thread(target=work, args=arguments, daemon=True)).start()
    return thread


def _write_all(outbox: "queue.SimpleQueue[Message]", pipe: IO[bytes]) -> None:
    with contextlib.suppress(OSError), pipe:
        while (message := outbox.get())[0] != "close":
            pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
            pipe.flush()


def _read_all(pipe: IO[bytes]) -> Iterator[Message]:
    """The pipe is our own, between our own two processes."""
    with contextlib.suppress(EOFError, pickle.UnpicklingError), pipe:
        while True:
            yield pickle.load(pipe)


def _relay(process: "subprocess.Popen[bytes]", outbox: "queue.SimpleQueue[Message]", deliver: Send) -> None:
    assert process.stdin and process.stdout
    _start(_write_all, outbox, process.stdin)
    lost = "the loop's process has ended. The device's watchdog ramps it down, and `rtcontrol clear` resets it."
    end: Message = "end", RigFault("controller-fault", lost)
    try:
        for message in _read_all(process.stdout):
            if message[0] == "end":
                end = message
            else:
                deliver(message)
    finally:
        outbox.put(("close", None))
        process.wait()
        deliver(end)


def _portable(error: BaseException) -> BaseException:
    """A traceback does not pass to another process, and nor does a class from a user's file."""
    if not type(error).__module__.startswith(("builtins", "rtcontrol")):
        return RigFault("controller-fault", "".join(traceback.format_exception(error)))
    if not isinstance(error, InputError | RigFault | KeyboardInterrupt):
        error.add_note("".join(traceback.format_exception(error)))
    return error


def _main() -> None:
    """The loop's process. It ramps down as soon as the user's is gone."""
    pipe, outbox = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[Message]()
    parent = os.getppid() if hasattr(os, "fork") else None
    os.dup2(2, 1)  # a user's model may print
    server = Server(lambda sent: outbox.put(("end", _portable(sent[1])) if sent[0] == "end" and sent[1] else sent))
    writer, messages = _start(_write_all, outbox, pipe), _read_all(os.fdopen(os.dup(0), "rb"))
    arguments = next(messages)[1]

    def listen() -> None:
        for message in messages:
            server.receive(message)
        server.receive(("stop", None))

    def watch() -> None:
        while os.getppid() == parent:  # a fork of the user's process would keep the pipe open
            time.sleep(0.1)
        server.receive(("stop", None))

    _start(listen)
    if parent:
        _start(watch)
    server.run(*arguments)
    outbox.put(("close", None))
    writer.join(5)


if __name__ == "__main__":
    _main()
