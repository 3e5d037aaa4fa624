"""Run a sweep's chunks on a Dask cluster. Dask runs a lost worker's chunks again elsewhere."""

import tempfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple, TypeVar

from softpid.config.model import Config
from softpid.config.plant_files import file_of
from softpid.config.text import read_text
from softpid.errors import InputError, log
from softpid.studies.sweep.chunk import ChunkResult, Crew, run_chunk
from softpid.studies.sweep.plan import Plan, Values

CONNECT_SECONDS = 10
T = TypeVar("T")


class Parcel(NamedTuple):
    """A plan in plain values, with the user's plant files: workers need no shared folder."""

    version: str
    document: dict[str, object]
    files: dict[str, str]
    source: str
    structural: tuple[str, ...]

    @classmethod
    def of(cls, plan: Plan) -> "Parcel":
        config = plan.config
        files: dict[str, str] = {}
        document = config.to_dict()
        for name, block in config.blocks.items():
            if block.is_from_script:
                raise InputError(f"{config.path_of(name)}: a cluster needs its class in a file")
            if block.code_file:
                section, key = ("plant", "model") if block.IS_PROCESS else ("block", "type")
                path, wanted = file_of(block.code_file, config.folder)
                files[copy := f"own{len(files)}.py"] = read_text(path)
                document[section][name][key] = f"{copy}:{wanted}".rstrip(":")
        return cls(version("softpid"), document, files, config.source, plan.structural)


def run_parcel(parcel: Parcel, values: Values) -> ChunkResult:
    if parcel.version != version("softpid"):
        raise InputError(
            f"a worker has softpid {version('softpid')}; install {parcel.version} on every worker"
        )
    with tempfile.TemporaryDirectory(prefix="softpid-") as folder:
        for name, text in parcel.files.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        config = Config.from_dict(parcel.document, folder=folder, source=parcel.source)
        return run_chunk(Plan(config, parcel.structural), values, Crew())


class Cluster:
    def __init__(self, plan: Plan, address: str) -> None:
        try:
            from distributed import Client
            from distributed.comm import registry
            from distributed.comm.addressing import normalize_address, parse_address
        except ImportError:
            raise InputError(
                'a scheduler needs Dask; install it with: pip install "softpid[cluster]"'
            ) from None
        self.address, self.parcel = address, Parcel.of(plan)
        try:
            # A client that is given a malformed address cannot even close itself cleanly.
            scheme, place = parse_address(normalize_address(address))
            registry.get_backend(scheme).get_address_host_port(place)
            self.client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError, ImportError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {address[:100]!r}: {error}; start one with "
                "`dask scheduler`, and give its address as tcp://HOST:PORT"
            ) from None
        if not self.client.nthreads():
            log.warning("the scheduler has no workers yet; waiting for one")

    def count(self) -> int:
        return max(sum(self._ask(self.client.nthreads).values()), 1)

    def submit(self, values: Values) -> Callable[[], ChunkResult]:
        future = self._ask(lambda: self.client.submit(run_parcel, self.parcel, values, pure=False))
        return lambda: self._ask(future.result)

    def _ask(self, call: Callable[[], T]) -> T:
        try:
            return call()
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"the cluster at {self.address} failed: {type(error).__name__}: {str(error)[:300]}"
                "; check that the scheduler runs, and that every worker has softpid installed"
            ) from None

    def close(self) -> None:
        self.client.close()
