"""One of the processes that `Cluster.started` starts: DEVICES NODES MODEL."""

import os
import signal
import sys
import threading
from importlib import import_module


def _end_with_parent() -> None:
    while os.read(0, 1):
        pass
    os._exit(1)


def main(devices: str, nodes: str, model: str) -> int:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # until there is a run to stop, that is the parent's to do
    threading.Thread(target=_end_with_parent, daemon=True).start()
    from torchsej.runs.cluster import Cluster
    from torchsej.runs.posterior import wrapped
    from torchsej.runs.work import Work

    import_module("lightning.fabric")
    print("loaded", flush=True)
    os.dup2(2, 1)  # nobody reads that pipe again
    try:
        Work(wrapped, Cluster(int(devices), int(nodes))).follow(model or None)
    except (ValueError, OSError, KeyboardInterrupt):  # rank 0 reports these
        return 1
    return 0


if __name__ == "__main__":
    raise SystemExit(main(*sys.argv[1:]))
