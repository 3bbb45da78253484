"""One output folder for ranks that an outside launcher started, on machines that may share no disk."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dqn_sim.peers import Peers

_PIECE_BYTES = 2**24


@contextmanager
def shared_folder(folder: Path | None, peers: Peers) -> Iterator[Path]:
    """Where this rank writes: rank 0's `folder` if it can see that, or else a folder that is sent there."""
    target = peers.gather(folder)[0]
    with ExitStack() as stack:
        own = (
            target
            if target.is_dir()
            else Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dqn-sim-")))
        )
        yield own
        files = [] if own == target else [file.relative_to(own) for file in own.rglob("*") if file.is_file()]
        for rank, names in enumerate(peers.gather(files)):
            for name in names:
                _send(own / name, rank, peers)


def _send(file: Path, sender: int, peers: Peers) -> None:
    """To rank 0, where `file` is the destination."""
    if peers.rank == 0:
        file.parent.mkdir(exist_ok=True)
    with ExitStack() as stack:
        stream = (
            stack.enter_context(file.open("rb" if peers.rank else "wb"))
            if peers.rank in (0, sender)
            else None
        )
        while piece := peers.gather(stream.read(_PIECE_BYTES) if stream and peers.rank else None)[sender]:
            if stream and peers.rank == 0:
                stream.write(piece)
