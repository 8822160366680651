"""A Gmsh model that leaves no trace."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import gmsh

from rimwave.support.errors import InputError
from rimwave.support.interruption import keeping_signal_handlers


@contextmanager
def gmsh_model(options: Mapping[str, float]) -> Iterator[None]:
    """A model of our own. A program that is using Gmsh itself gets its state back."""
    ours = not gmsh.isInitialized()
    if ours:
        with keeping_signal_handlers():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {"General.Terminal": 0, **options}
    before = {name: gmsh.option.getNumber(name) for name in options}
    current = gmsh.model.getCurrent()
    gmsh.model.add("rimwave")
    try:
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        yield
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises nothing more specific
            raise
        raise InputError(f"Gmsh reports '{error}'. Open the file in Gmsh to mend it.") from None
    finally:
        if ours:
            with keeping_signal_handlers():
                gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)
