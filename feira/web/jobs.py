"""Runs a long computation in a process of its own, so that pages stay quick and a runaway can be stopped.

    try:
        answer = await run_job(solve, case, seconds=60)
    except InputError as error:
        return render_page(request, "form.html", error=str(error), status_code=400)

Left uncaught, the app shows an `InputError` on a page of its own, with status 400.
"""

import asyncio
import multiprocessing
import signal
import threading
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from protocol.errors import InputError

T = TypeVar("T")

MOST_AT_ONCE = 2
_places = threading.BoundedSemaphore(MOST_AT_ONCE)


async def run_job(function: Callable[..., T], /, *arguments: Any, seconds: float = 120) -> T:
    """Returns `function(*arguments)`. The function stands at the top of a module, and its values pickle.

    Raises InputError if the function does, if it runs past `seconds`, if its process dies, or if too many
    jobs are running. Any other exception is our fault, and comes back as a RuntimeError with its traceback.
    """
    if not _places.acquire(blocking=False):
        raise InputError(f"{MOST_AT_ONCE} computations are running already", remedy="Try again shortly.")
    # Forking a process that has threads and sockets would hand both to the child.
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_work, args=(theirs,), daemon=True)
    try:
        with theirs:
            process.start()
        exchange = asyncio.to_thread(_exchange, ours, (function, arguments))
        succeeded, outcome = await asyncio.wait_for(exchange, seconds)
    except TimeoutError:
        raise InputError(
            f"the computation was stopped after {seconds:g} seconds",
            remedy="Try a smaller case, or use the command line, which has no time limit.",
        ) from None
    except (EOFError, ConnectionError):
        raise InputError(
            "the computation ended without an answer, perhaps for lack of memory",
            remedy="Try a smaller case.",
        ) from None
    finally:
        if process.pid is not None:
            process.kill()
            process.join()
        _places.release()
    if not succeeded:
        raise outcome
    answer: T = outcome
    return answer


def _exchange(pipe: Connection, job: object) -> Any:
    with pipe:
        pipe.send(job)
        return pipe.recv()


def _work(pipe: Connection) -> None:
    # Ctrl-C reaches the whole process group. The server stops us, without a traceback from here.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        function, arguments = pipe.recv()
        pipe.send((True, function(*arguments)))
    except InputError as error:
        pipe.send((False, error))
    except Exception:
        pipe.send((False, RuntimeError(f"a job failed:\n{traceback.format_exc()}")))
