"""Any order of ask, tell, round, fail, retract, pickle, kill and reopen, against a plain list."""

import pickle
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from torchkrig import Choice, Integer, Optimizer, Real

BOUNDS = {
    "a": (0.4, 7.6),
    "b": Real(1e-3, 10, log=True),
    "n": Integer(0, 5),
    "c": Choice(["u", None, 2]),
}
ROUNDINGS = {
    "exact": lambda x: x,
    "whole": lambda x: x | {"a": round(x["a"])},
    "digits": lambda x: x | {name: float(f"{x[name]:.2g}") for name in "ab"},
}
values = st.sampled_from([1.5, -2.0, 1e10, None, np.nan])
picks = st.integers(0, 99)


def as_text(points):
    return sorted(repr([float(x["a"]), float(x["b"]), x["n"], x["c"]]) for x in points)


class Campaign(RuleBasedStateMachine):
    """The design is long, so that no step has to fit a model."""

    @initialize(journalled=st.booleans(), seed=st.integers(0, 9))
    def begin(self, journalled, seed):
        self.folder, self.files = Path(tempfile.mkdtemp()), 0
        self.path = self.folder / "0" if journalled else None
        self.options = {"num_constraints": 1, "initial": 120, "seed": seed}
        self.optimizer = Optimizer(BOUNDS, journal=self.path, **self.options)
        self.pending, self.told, self.stale = [], [], None
        self.rng = np.random.default_rng(seed)

    def teardown(self):
        if hasattr(self, "optimizer"):
            self.optimizer.close()
            shutil.rmtree(self.folder)

    @rule(count=st.integers(1, 3))
    def ask(self, count):
        points = self.optimizer.ask(count)
        assert len(points) == count
        assert not set(as_text(points)) & set(as_text(self.pending + [x for x, _ in self.told]))
        self.pending += points

    @precondition(lambda self: self.pending)
    @rule(pick=picks, how=st.sampled_from(list(ROUNDINGS)), y=st.tuples(values, values))
    def tell(self, pick, how, y):
        x = self.pending[pick % len(self.pending)]
        # Where two could be rounded alike, nobody could say which was meant.
        alike = [own for own in self.pending if (own["n"], own["c"]) == (x["n"], x["c"])]
        how = how if len(alike) == 1 else "exact"
        self.pending.remove(x)
        self.record(ROUNDINGS[how](x), y)

    @rule(y=st.tuples(values, values))
    def tell_what_was_not_asked(self, y):
        self.record({"a": 9 + self.rng.random(), "b": 1.234567, "n": 3, "c": None}, y)

    @precondition(lambda self: self.told)
    @rule(pick=picks, y=st.tuples(values, values))
    def repeat(self, pick, y):
        x = self.told[pick % len(self.told)][0]
        if not any((own["n"], own["c"]) == (x["n"], x["c"]) for own in self.pending):
            self.record(x, y)

    def record(self, x, y):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*was taken for trial")
            self.optimizer.tell(x, y)
        self.told.append((x, y))

    @precondition(lambda self: self.pending)
    @rule(pick=picks)
    def forget(self, pick):
        self.optimizer.forget(self.pending.pop(pick % len(self.pending)))

    @precondition(lambda self: self.told)
    @rule(pick=picks)
    def retract(self, pick):
        x = self.told[pick % len(self.told)][0]
        self.optimizer.retract(x)
        del self.told[max(i for i, (own, _) in enumerate(self.told) if own == x)]

    @precondition(lambda self: self.path is None)
    @rule()
    def copy(self):
        self.optimizer = pickle.loads(pickle.dumps(self.optimizer))

    @precondition(lambda self: self.path)
    @rule(torn=st.sampled_from([b"", b'{"tri', b'{"trial": 7, "x": [1.', b"\0\0\0"]))
    def kill(self, torn):
        """Go on from what is on the disk at this moment, perhaps in the middle of a line."""
        self.files += 1
        before, self.path = self.path, self.folder / str(self.files)
        self.path.write_bytes(before.read_bytes() + torn)
        self.reopen()

    @precondition(lambda self: self.path)
    @rule()
    def reopen(self):
        self.optimizer.close()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*unfinished line")
            self.optimizer = Optimizer(BOUNDS, journal=self.path, **self.options)

    @precondition(lambda self: self.path)
    @rule()
    def edit(self):
        """An editor opens the journal, or saves what it had opened, and the run goes on."""
        if self.stale is None:
            self.stale = self.path.read_bytes()
            return
        self.path.write_bytes(self.stale)
        self.stale = None
        self.ask(1)

    @invariant()
    def agrees_with_the_list(self):
        result = self.optimizer.result(observed=True)
        assert as_text(self.optimizer.pending) == as_text(self.pending)
        points = result.to_dataframe().to_dict("records")
        assert [as_text([x]) for x in points] == [as_text([x]) for x, _ in self.told]
        Y = np.array([y for _, y in self.told], float).reshape(-1, 2)
        np.testing.assert_equal(result.Y, Y)
        assert list(result.errors) == np.flatnonzero(np.isnan(Y).any(1)).tolist()
        may_win = [y[0] for (x, _), y in zip(self.told, Y, strict=True) if x["a"] < 9 and y[1] <= 0]
        assert result.feasible == bool(np.isfinite(may_win).any())
        assert not result.feasible or result.fun == np.nanmin(may_win)


TestCampaign = Campaign.TestCase
TestCampaign.settings = settings(
    max_examples=40,
    stateful_step_count=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
