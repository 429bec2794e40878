import functools
import re
import sys

import numpy as np
import pytest

from jaxdro._cli import flights, main, objectives
from jaxdro._cli.training import log_losses, train, worst_days

load_flights = functools.cache(flights.load_flights)


@pytest.mark.parametrize(("seeds", "cell"), [(1, r"\d+\.\d+"), (2, r"\d+\.\d+ ± \d+\.\d+")])
def test_the_report_compares_the_objectives(seeds, cell, capsys, monkeypatch):
    monkeypatch.setattr(flights, "load_flights", load_flights)
    assert main(["demo", "--seeds", str(seeds), "--steps", "3"]) == 0
    report = capsys.readouterr().out
    for name in ("December", "its worst 3 days", "rest of autumn"):
        assert re.search(rf"^{name} +{cell}( +{cell} \(\d/{seeds}\)){{3}}$", report, re.MULTILINE)


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, flights.PACKAGE, None)
    assert main(["demo"]) == 1
    assert "`demo` extra" in capsys.readouterr().err


def test_each_flight_is_in_one_part_and_december_is_never_trained_on():
    data = load_flights()
    parts = flights.split(data._replace(day=np.arange(len(data.day))), seed=0)
    assert sorted(np.concatenate([part.day for part in parts])) == list(range(len(data.day)))
    assert [set(part.month) for part in parts] == [{9, 10, 11}, {9, 10, 11}, {12}]


def test_the_worst_days_count_alike():
    assert worst_days(np.array([1.0, 3, 9, 0, 4]), np.array([1, 1, 2, 3, 5])) == 5


def test_robust_training_lowers_the_loss_of_the_late_flights():
    training, *_ = flights.split(load_flights(), seed=0)

    def late_loss(objective):
        model = train(training, objective, seed=0, steps=100)
        return log_losses(model, training)[training.late == 1].mean()

    plain = late_loss(objectives.plain_mean)
    assert late_loss(objectives.balanced_mean) < late_loss(objectives.robust_over_groups) < plain
    assert late_loss(objectives.robust_over_flights) < plain
