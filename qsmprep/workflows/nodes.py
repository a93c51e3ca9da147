"""A workflow whose nodes hand on one ``Result``, and know their threads, memory and title."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

_PROCESS_GB = 0.4  # Python with the libraries loaded, and the compiler on a first run


class TitledNode(Node):
    """A node with words for the progress display, which shows nodes in their order of making."""

    _made = count()

    def __init__(self, interface: Any, name: str, title: str, **resources: Any) -> None:
        super().__init__(interface, name, **resources)
        self.title, self.rank = title, next(self._made)
        self.dispensable: list[str] = []  # the inputs that it goes without if their nodes fail
        self.one_of: list[str] = []  # those of them of which it needs any one
        # Nipype would delete the files that only a Result names, and run a finished step
        # again when one more of its outputs is asked for.
        self.config = {"execution": {"remove_unnecessary_outputs": False}}


@dataclass(frozen=True)
class Budget:
    """The scan's size and the threads allowed, from which each node's request follows."""

    threads: int
    voxels: int
    echoes: int


@dataclass(frozen=True)
class Graph:
    workflow: Workflow
    budget: Budget

    def add(
        self,
        interface: Any,
        name: str,
        title: str,
        after: Iterable[Node | None] = (),
        *,
        if_done: Iterable[Node | None] = (),
        any_of: Collection[Node] = (),
        volumes: float = 0,
        reads_echoes: bool = False,
        fixed_gb: float = 0.0,
        threaded: bool = True,
    ) -> Node:
        """A node whose history is that of the nodes ``after``, and of those others that succeed.

        It runs without any ``if_done``, but needs one of ``any_of``.
        ``volumes`` is its peak memory in float32 volumes, beyond the echoes if it reads them.
        If the name is taken, the work is the same, and that node is returned.
        """
        name = "".join(c if c.isascii() and c.isalnum() else "_" for c in name)
        if (node := self.workflow.get_node(name)) is not None:
            return node
        needed = list(filter(None, after))
        before = list(dict.fromkeys([*needed, *any_of, *filter(None, if_done)]))
        if len(before) > 1:
            join = TitledNode(Merge(len(before)), f"before_{name}", "", run_without_submitting=True)
            for number, earlier in enumerate(before, 1):
                self.workflow.connect(earlier, "history", join, f"in{number}")
                join.dispensable += [] if earlier in needed else [f"in{number}"]
                join.one_of += [f"in{number}"] if earlier in any_of else []
        # Magnitude and phase, and the copy of the phase that a change of sign makes.
        volumes += 3 * self.budget.echoes * reads_echoes
        mem_gb = _PROCESS_GB + fixed_gb + volumes * self.budget.voxels * 4 / 2**30
        threads = self.budget.threads if threaded else 1
        node = TitledNode(interface, name, title, mem_gb=mem_gb, n_procs=threads)
        self.workflow.add_nodes([node])
        if before:
            source = (join, "out") if len(before) > 1 else (before[0], "history")
            self.workflow.connect(*source, node, "history")
        return node
