"""Sending a study to workers, with its functions as they stand in the driver.

A function of an importable module travels by name, and another process finds that module as it is on disk,
without the globals that the user has set since. Such a worker takes a second copy, which holds them.
"""

import contextlib
import io
import os
import pickle
import sys
import threading
import uuid
import weakref
from collections.abc import Callable

import cloudpickle

from ..errors import InputError
from ..studies.base import Computer, Study
from ..validation.constants import Reading

_INSTANCE = uuid.uuid4().hex
_registering = threading.Lock()
#: The classes that were sent by value, each with the process that sent it.
_sent_classes = weakref.WeakKeyDictionary[type, tuple[str, int]]()


def _process() -> tuple[str, int]:
    return _INSTANCE, os.getpid()


class _Pickler(cloudpickle.Pickler):
    """Leaves a script's classes as they are when a worker in this process loads them.

    cloudpickle would overwrite their methods with copies that never see a later change of a global.
    """

    def reducer_override(self, value: object) -> object:
        reduced = super().reducer_override(value)
        if not (isinstance(value, type) and isinstance(reduced, tuple) and len(reduced) == 6):
            return reduced
        _sent_classes[value] = _process()
        make, arguments, state, _, _, set_state = reduced
        return make, arguments, (set_state, state), None, None, _fill_class


def _fill_class(kind: type, filling: tuple[Callable[[type, object], object], object]) -> None:
    set_state, state = filling
    if _sent_classes.get(kind) != _process():
        set_state(kind, state)


def _dumps(study: Computer) -> bytes:
    _Pickler(file := io.BytesIO()).dump(study)
    return file.getvalue()


def pickled(study: Computer) -> bytes:
    reading = Reading(study)
    with _registering:
        try:
            by_name = _dumps(study)
        except Exception as error:
            raise InputError(f"the study's functions cannot be sent to workers: {error}.") from error
        if not reading.modules:
            return pickle.dumps((by_name, None, None, None))
        return pickle.dumps((by_name, _by_value(study, reading.modules), reading.digest, _process()))


def _by_value(study: Computer, modules: set[str]) -> bytes | None:
    with contextlib.suppress(Exception), contextlib.ExitStack() as undo:
        for name in modules - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return _dumps(study)
    return None


def unpickled(content: bytes) -> Study:
    by_name, by_value, digest, sender = pickle.loads(content)
    if sender in (None, _process()):
        return pickle.loads(by_name)
    with contextlib.suppress(*(ImportError, AttributeError) if by_value else ()):
        if Reading(study := pickle.loads(by_name)).digest == digest:
            return study
    if by_value is None:
        raise InputError(
            "the study's functions read other values on a worker than here, and their module cannot be sent "
            "whole. Set those values in the module's file, or bind them with functools.partial."
        )
    return pickle.loads(by_value)
