"""Running batches on an existing Dask cluster. Results return to this process, so workers need no shared folder."""

import concurrent.futures
import contextlib
import os
import pickle
import uuid
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from jaxbeta.errors import InputError, note
from jaxbeta.identity import release

if TYPE_CHECKING:  # The scheduler imports this module too, and should not have to load JAX.
    import pyarrow as pa

    from jaxbeta.studies.design import Batch

# The command line sets this flag. It changes the last digits, so a worker that has yet to start JAX takes it over.
_CODE_FLAG = "--xla_backend_extra_options"
_LEAST_BYTES = 2e9
_REMEDY = "Start the workers with --memory-limit 0"


def run(batches: Sequence["Batch"], scheduler: Any) -> Iterator[tuple["Batch", "pa.Table"]]:
    """Each batch and its results, as they finish. Dask gives the batches of a lost worker to the others."""
    with _connected(scheduler) as client:
        import cloudpickle
        from distributed import KilledWorker, as_completed

        if not client.nthreads():
            note("The cluster has no workers yet. The study starts when one joins.")
        limits = [worker["memory_limit"] for worker in client.scheduler_info(n_workers=-1)["workers"].values()]
        if small := [limit for limit in limits if limit and limit < _LEAST_BYTES]:
            note(f"Dask will end a worker that takes {min(small) / 1e9:.2g} GB, which a batch may. {_REMEDY}.")
        flags = " ".join(flag for flag in os.environ.get("XLA_FLAGS", "").split() if flag.startswith(_CODE_FLAG))
        name, ours = f"jaxbeta-{uuid.uuid4().hex}", release()
        pending = {
            client.submit(_work, cloudpickle.dumps(batch), ours, flags, key=(name, number), priority=-number): batch
            for number, batch in enumerate(batches)
        }
        try:
            for future in as_completed(list(pending), loop=client.loop):
                table = future.result()
                future.release()
                yield pending.pop(future), table
        except KilledWorker as error:
            raise InputError(
                f"Batch {pending[future].name} ended several workers in turn, perhaps for lack of memory. {_REMEDY} "
                "and run again, or lower batch in a new folder."
            ) from error
        except concurrent.futures.CancelledError as error:
            raise InputError("The scheduler has gone, or has cancelled the work. Run again to do the rest.") from error
        finally:
            for future in pending:
                future.release()


def _work(batch: bytes, wanted: str, flags: str) -> "pa.Table":
    """One batch, on a worker."""
    if release() != wanted:
        raise InputError(
            f"A worker has jaxbeta {release()}. Install the very code that is here, {wanted}, and restart it."
        )
    if flags and _CODE_FLAG not in (own := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{own} {flags}".strip()
    from jaxbeta.studies import replicates

    return replicates.run(pickle.loads(batch))


def _connected(scheduler: Any) -> contextlib.AbstractContextManager[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A scheduler needs Dask: pip install 'jaxbeta[cluster]'.") from error
    if isinstance(scheduler, Client):
        return contextlib.nullcontext(scheduler)
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be an address, such as tcp://head:8786, or a Dask Client, not {scheduler!r}.")
    try:
        return Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler}: {error}. Check the address that `dask scheduler` printed."
        ) from error
