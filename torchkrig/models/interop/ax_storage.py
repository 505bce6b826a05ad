"""Registering classes with Ax's storage, whenever that is imported. Ax is never imported here."""

import dataclasses
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _Waiting:
    """A finder that finds nothing of its own, but acts once one of its modules has run."""

    def __init__(self) -> None:
        self._actions: dict[str, list[Callable[[ModuleType], None]]] = {}
        self._searching: set[str] = set()

    def after(self, name: str, action: Callable[[ModuleType], None]) -> None:
        if (module := sys.modules.get(name)) is not None:
            action(module)
            return
        if not self._actions:
            sys.meta_path.insert(0, self)
        self._actions.setdefault(name, []).append(action)

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in self._actions or name in self._searching:
            return None
        self._searching.add(name)
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._searching.remove(name)
        if spec is not None and spec.loader is not None:
            spec.loader = _Acting(spec.loader, self.act)
        return spec

    def act(self, module: ModuleType) -> None:
        for action in self._actions.pop(module.__name__, ()):
            action(module)
        if not self._actions:  # A new list, since an import in another thread may be reading it.
            sys.meta_path = [finder for finder in sys.meta_path if finder is not self]


class _Acting:
    """A loader, and what to do after it."""

    def __init__(self, loader: Any, action: Callable[[ModuleType], None]):
        self._loader, self._action = loader, action

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        self._action(module)


_WAITING = _Waiting()


def register_model(cls: type) -> None:
    """Let Ax store a model's class, unless another module's has that name."""

    def register(registry: ModuleType) -> None:
        if registry.REVERSE_MODEL_REGISTRY.get(cls.__name__, cls).__module__ == cls.__module__:
            registry.register_model(cls)

    _WAITING.after("ax.storage.botorch_modular_registry", register)


def register_option(cls: type) -> None:
    """Let Ax store a dataclass of plain values among a model's options."""

    def register(registry: ModuleType) -> None:
        tag = {"__type": cls.__name__}
        registry.CORE_ENCODER_REGISTRY[cls] = lambda value: tag | dataclasses.asdict(value)
        registry.CORE_DECODER_REGISTRY[cls.__name__] = cls

    _WAITING.after("ax.storage.json_store.registry", register)
