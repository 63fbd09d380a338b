"""Tell a listener of each backward pass that adds to some parameters' gradients."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Protocol

import torch
from torch import Tensor
from torch.autograd import Variable
from torch.utils.hooks import RemovableHandle


class Listener(Protocol):
    def _before_pass(self) -> None:
        """No `.grad` has changed yet. It may be called again, or for a pass that adds nothing."""

    def _add(self, name: str, gradient: Tensor) -> None:
        """A parameter may get several gradients in one pass."""

    def _after_pass(self) -> None:
        """Every `.grad` is complete."""


def _at_end_of_task(callback: Callable[[], None]) -> None:
    Variable._execution_engine.queue_callback(callback)


class Passes:
    """A reentrant checkpoint runs a backward task inside another. The outermost ends a pass."""

    def __init__(self, parameters: Mapping[str, Tensor], listener: Listener) -> None:
        self._listener = listener
        self._incoming: dict[str, Tensor] = {}
        self._first: Tensor | None = None  # the first parameter that the open pass added to
        self._tasks: set[int] = set()  # whose end is awaited
        self._outer: list[RemovableHandle] = []
        self._hooks: list[RemovableHandle] = []
        for name, parameter in parameters.items():
            trained = parameter.requires_grad
            parameter.requires_grad_()  # a frozen one takes no hook, but may be trained later
            self._hooks += [
                parameter.register_hook(partial(self._arrives, name)),
                parameter.register_post_accumulate_grad_hook(partial(self._is_added, name)),
            ]
            parameter.requires_grad_(trained)

    def remove(self) -> None:
        for hook in (*self._hooks, *self._outer):
            hook.remove()

    def _arrives(self, name: str, gradient: Tensor | None) -> None:
        """`torch.autograd.grad` comes here too, but does not go on to `_is_added`."""
        if (
            self._first is None or self._first.grad is None
        ):  # or else a pass raised, and was cleared
            self._first = None
            self._listener._before_pass()
        if gradient is not None:
            self._incoming[name] = gradient.detach()

    def _is_added(self, name: str, parameter: Tensor) -> None:
        if (gradient := self._incoming.pop(name, None)) is not None:
            self._first = parameter if self._first is None else self._first
            self._listener._add(name, gradient)
            self._await_end()

    def _await_end(self, *_: object) -> None:
        if (task := torch._C._current_graph_task_id()) not in self._tasks:
            self._tasks.add(task)
            # The second turn in the queue comes after any callback that others add meanwhile.
            _at_end_of_task(partial(_at_end_of_task, self._task_ended))

    def _task_ended(self) -> None:
        if (node := torch._C._current_autograd_node()) is not None:  # which started this task
            following = (after for after, _ in node.next_functions if after is not None)
            self._outer += [after.register_prehook(self._await_end) for after in following]
            return
        for hook in self._outer:
            hook.remove()
        self._first, self._tasks, self._outer, self._incoming = None, set(), [], {}
        self._listener._after_pass()
