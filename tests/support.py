"""What the tests share: small cases, the command, and calls on several ranks."""

import io
import json
import signal
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

import standing_ranks
from rimwave import Case, Simulation
from rimwave.cli.commands import app

TESTS = Path(__file__).parent
ROOT = TESTS.parent
SHARED = ROOT.parent / "shared"
COMMAND = [sys.executable, "-m", "rimwave"]
COARSE = {"mesh.size": 0.3, "time.step": 0.01}


def shipped(name, settings=None):
    return Case.load(ROOT / "configs" / f"{name}.toml", settings)


def case_of(settings=None, **tables):
    """A coarse disc and ten steps, unless told otherwise."""
    defaults = {"mesh": {"shape": "disc", "size": 0.4}, "time": {"end": 0.1, "step": 0.01}}
    return Case.from_dict(defaults | tables, settings)


def solved(case, **options):
    with Simulation(case, **options) as simulation:
        return simulation.run()


def dense(operator):
    return np.array([operator @ column for column in np.eye(operator.layout.size)]).T


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


def flags(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def rimwave(*arguments, expect=0, env=None):
    """Run the command, and insist on its exit status and on a clean ending."""
    words = list(map(str, arguments))
    if env is None and ("-n" not in words or words[words.index("-n") + 1] == "1"):
        done = _in_this_process(words)  # saves a second or two of imports
    else:
        options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL}
        done = subprocess.run([*COMMAND, *words], timeout=300, env=env, **options)
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    assert done.stderr.count("error:") == (expect in (1, 2))
    return done


def _in_this_process(words):
    handlers = {x: signal.getsignal(x) for x in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)}
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            app(words)
        except SystemExit as ending:
            status = ending.code
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
    return subprocess.CompletedProcess(words, status, out.getvalue(), err.getvalue())


def summary_in(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def on_ranks(count, function, *arguments):
    """Rank 0's result of a module-level function of the tests."""
    if count == 1:
        return function(*arguments)
    return standing_ranks.call(count, function, arguments)
