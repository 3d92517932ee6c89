"""Running tasks on this machine's cores, or on a Dask cluster."""

import logging
import operator
import pickle
import pkgutil
import sys
import threading
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from functools import partial
from importlib import metadata
from itertools import islice
from typing import Any, ClassVar, TypeVar

import jaxinc
from jaxinc import installation
from jaxinc.errors import InputError, JaxincError, collect_notes, on_command_line, warn
from jaxinc.extras import optional
from jaxinc.threads import in_parallel

_T = TypeVar("_T")
_R = TypeVar("_R")

# In seconds: for a first answer, for a worker to join, for a later answer, and between roll calls.
_CONNECTING = 5.0
_JOINING = 20.0
_ANSWERING = 60.0
_BETWEEN_CALLS = 1.0
# What gives a worker's `_versions`, by the standard library alone, since it may lack jaxinc.
_QUESTIONS = (
    (pkgutil.resolve_name, "jaxinc:__version__"),
    (metadata.version, "jax"),
    (pkgutil.resolve_name, "jaxinc.installation:IMPORTED"),
)


def distribute(
    work: Callable[[_T], _R], items: Iterable[_T], client: Any = None
) -> Generator[_R, None, None]:
    """`map`, in order: on a thread for each core, or on the workers of a Dask `client` or address.

    `work` travels once, so it is the place for what the tasks share. It must give the same answer
    whenever and wherever it runs, since a lost task is run again. It runs in float64, and its
    errors and warnings arrive as if it had run here. Few items are in hand at once, and closing the
    generator cancels those.
    """
    if client is None:
        yield from in_parallel(_in_float64(work) if "jax" in sys.modules else work, items)
        return
    with _opened(client) as opened:
        yield from _WorkerPool(opened).map(work, iter(items))


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A client whose workers are fit for work, or None for None. One opened here is closed."""
    if client is None:
        yield None
        return
    with _opened(client) as opened:
        _WorkerPool(opened)
        yield opened


def worker_threads(client: Any) -> int:
    """How many tasks the cluster of an open client can run at once."""
    return sum(_WorkerPool(client).threads.values())


@contextmanager
def _opened(client: Any) -> Iterator[Any]:
    distributed = optional("distributed", "cluster", "Running on a Dask cluster")
    if isinstance(client, distributed.Client):
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise InputError(f"The Dask client is {state}. Give an open, ordinary Client.")
        yield client
        return
    address = getattr(client, "scheduler_address", client)
    if not isinstance(address, str) or not address.strip():
        wanted = "--scheduler must be" if on_command_line.get() else "client must be a Client or"
        raise InputError(f"{wanted} an address such as tcp://HOST:8786; got {client!r}.")
    try:
        options = {"timeout": _CONNECTING, "set_as_default": False, "name": "jaxinc"}
        opened = _within(_CONNECTING + 1, partial(distributed.Client, address, **options))
    except OSError:
        raise InputError(
            f"No Dask scheduler answers at {address} within {_CONNECTING:g} seconds. Check that "
            "`dask scheduler` is running there, and give the address that it prints."
        ) from None
    except (ValueError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(
            f"Dask cannot connect to {address!r}: {error}. An address is like tcp://HOST:8786."
        ) from None
    try:
        yield opened
    finally:
        _close(opened)


def _close(client: Any) -> None:
    """Quietly: a client that has lost its scheduler logs a traceback as it stops looking."""
    log = logging.getLogger("distributed.client")
    before, log.disabled = log.disabled, True
    try:
        with suppress(OSError):
            client.close(timeout=_CONNECTING)
    finally:
        log.disabled = before


def _within(seconds: float, call: Callable[[], _R]) -> _R:
    """Dask's own time limit does not cover a port that takes the connection and stays silent."""
    outcome: futures.Future[_R] = futures.Future()

    def attempt() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome.result(seconds)


class _WorkerPool:
    """The workers of a cluster, each checked once, and watched for as long as tasks are out."""

    def __init__(self, client: Any) -> None:
        self.client, self.address = client, client.scheduler.address
        self.threads: dict[str, int] = {}
        self._called = time.monotonic()
        self._call_roll(InputError)

    def map(self, work: Callable[[_T], _R], items: Iterator[_T]) -> Iterator[_R]:
        name = f"jaxinc-{uuid.uuid4().hex}"
        # A task, since the scheduler can run that again. Scattered data die with their worker.
        payload = self._submit(
            pickle.loads, pickle.dumps(_Payload(name, work)), key=f"payload-{name}"
        )
        numbered = enumerate(items)
        pending: deque[tuple[str, Any, futures.Future[Any]]] = deque()
        try:
            while True:
                room = 2 * sum(self.threads.values()) - len(pending)
                for number, item in islice(numbered, max(room, 0)):
                    # Left to itself, Dask keeps tasks on the worker that has the payload.
                    busy = Counter(worker for worker, _, fetch in pending if not fetch.done())
                    worker = min(self.threads, key=lambda w: (busy[w] + 1) / self.threads[w])
                    task = self._submit(
                        *(operator.call, payload, _packed(item)),
                        key=(name, number),
                        workers=[worker],
                        allow_other_workers=True,
                    )
                    pending.append((worker, task, self._fetching(task)))
                if not pending:
                    return
                result, error, notes = pickle.loads(self._awaited(pending[0][2]))
                pending.popleft()
                for note in notes:
                    warn(note)
                if error is not None:
                    raise error
                yield result
        finally:
            if self.client.status == "running":
                self.client.cancel([*(task for _, task, _ in pending), payload])

    def _submit(self, *call: Any, **options: Any) -> Any:
        """Only bytes and the standard library are sent, so the scheduler needs no jaxinc."""
        if self.client.status != "running":
            raise JaxincError(self._lost())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(*call, **options)

    def _fetching(self, task: Any) -> "futures.Future[Any]":
        """The result on its way here. Dask's own wait for it cannot be broken off and resumed."""
        import asyncio

        fetch = self.client.gather(task, asynchronous=True)
        return asyncio.run_coroutine_threadsafe(fetch, self.client.loop.asyncio_loop)

    def _awaited(self, fetch: "futures.Future[Any]") -> Any:
        from distributed import KilledWorker

        while True:
            done = futures.wait([fetch], _BETWEEN_CALLS).done
            failed = done and (fetch.cancelled() or fetch.exception())
            if failed or time.monotonic() > self._called + _BETWEEN_CALLS:
                self._call_roll(JaxincError)
            if done:
                break
        try:
            return fetch.result()
        except KilledWorker:
            raise JaxincError(
                "Several Dask workers died on the same task, most likely for want of memory. "
                "Give each more memory, or fewer threads."
            ) from None
        except futures.CancelledError:
            raise JaxincError(f"The Dask scheduler at {self.address} cancelled the work.") from None

    def _call_roll(self, failure: type[JaxincError]) -> None:
        """Learn who is there, and check newcomers. With nobody there, wait a while."""
        deadline = time.monotonic() + _JOINING
        while not (present := self._fit_for_work(failure)):
            if time.monotonic() > deadline:
                raise failure(
                    f"The Dask scheduler at {self.address} has had no worker for {_JOINING:g} "
                    f"seconds. Start one with: dask worker {self.address}"
                )
            time.sleep(0.1)
        self.threads, self._called = present, time.monotonic()

    def _fit_for_work(self, failure: type[JaxincError]) -> dict[str, int]:
        if self.client.status != "running":
            raise failure(self._lost())
        try:
            present = self.client.nthreads(callback_timeout=_ANSWERING)
            new = [worker for worker in present if worker not in self.threads]
            ask = {"workers": new, "on_error": "return", "callback_timeout": _ANSWERING}
            answers = [self.client.run(*question, **ask) for question in _QUESTIONS if new]
        except OSError:
            raise failure(self._lost()) from None
        for worker in new:
            versions = [each.get(worker, OSError()) for each in answers]
            if any(isinstance(each, OSError) for each in versions):  # It has just died.
                del present[worker]
            else:
                _check_versions(f"The Dask worker at {worker}", versions, _versions())
        return present

    def _lost(self) -> str:
        return (
            f"The Dask scheduler at {self.address} no longer answers, and the work is lost. "
            "Start it again, and repeat the run."
        )


class _Payload:
    """`work` and its setting. A worker unpacks it once, so what it compiles stays of use."""

    _unpacking = threading.Lock()
    # The last work unpacked, by name. Dask may drop an idle worker's copy, and then fetch another.
    _latest: ClassVar[dict[str, Callable[[Any], Any]]] = {}

    def __init__(self, name: str, work: Callable[[Any], Any]) -> None:
        self._name = name
        self._sent = _packed(work), _versions(), on_command_line.get(), "jax" in sys.modules
        self._work: Callable[[Any], Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_name": self._name, "_sent": self._sent, "_work": None}

    def __sizeof__(self) -> int:
        return len(self._sent[0])

    def __call__(self, item: bytes) -> bytes:
        packed, versions, command_line, uses_jax = self._sent
        load: Callable[[bytes], Any] = _in_float64(pickle.loads) if uses_jax else pickle.loads
        with self._unpacking:
            self._work = self._work or self._latest.get(self._name)
            if self._work is None:
                # A worker can join and take a task between two roll calls.
                _check_versions("A Dask worker", _versions(), versions)
                if installation.source_digest() != installation.IMPORTED:
                    raise InputError(
                        "jaxinc's files have changed on a Dask worker since it imported them, so "
                        "it would mix old code with new. Start the workers again."
                    )
                try:
                    self._work = _in_float64(load(packed)) if uses_jax else load(packed)
                except ImportError as error:
                    raise InputError(
                        f"A Dask worker cannot load the model: {error}. Install that module on "
                        "every worker, or send it with client.upload_file."
                    ) from None
                self._latest.clear()
                self._latest[self._name] = self._work
        token = on_command_line.set(command_line)
        try:
            with collect_notes(quiet=True) as notes:
                return _packed((self._work(load(item)), None, notes))
        except JaxincError as error:  # For the caller to show, and no fault for the worker to log.
            return _packed((None, error, notes))
        finally:
            on_command_line.reset(token)


def _packed(value: Any) -> bytes:
    import cloudpickle  # type: ignore[import-untyped]

    try:
        return cloudpickle.dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The work cannot be sent to a cluster: {error}. A function of your own must not "
            "refer to an open file, a lock or a connection."
        ) from None


def _in_float64(work: Callable[[_T], _R]) -> Callable[[_T], _R]:
    from jaxinc.arrays import float64

    return float64(work)


def _versions() -> tuple[str, str, str]:
    return jaxinc.__version__, metadata.version("jax"), installation.IMPORTED


def _check_versions(who: str, theirs: Sequence[Any], ours: Sequence[str]) -> None:
    for name, found, wanted in zip(("jaxinc", "jax"), theirs, ours, strict=False):
        if found != wanted:
            has = f"{name} {found}" if isinstance(found, str) else f"no {name}"
            raise InputError(
                f"{who} has {has}, but this process has {name} {wanted}. Install that version "
                "on every worker, and start them again."
            )
    if theirs[-1] != ours[-1]:
        raise InputError(
            f"{who} has jaxinc {ours[0]} too, but its source differs from that of this process. "
            "Install the same copy everywhere, and start the workers and this process again."
        )
