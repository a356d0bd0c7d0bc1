"""Cases where a fit could mislead: it must warn, or do the safe thing."""

import numpy as np
import pytest

import jaxcarma as jc
from jaxcarma.cli import main
from jaxcarma.data import Series
from jaxcarma.fitting import advice, modes, run, scores, selection
from jaxcarma.fitting.methods import accuracy
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.observations import standardise
from jaxcarma.process.full_model import Model
from jaxcarma.report import journal
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import silent
from jaxcarma.runtime.stepping import run_alone
from jaxcarma.sampling import metropolis
from jaxcarma.sampling.newton import Mode

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")

Y = jc.simulate(jc.CARMA([0.4]), 120)


def fit(**settings):
    return jc.fit(Y, 1.0, (1, 0), **{"draws": 3000, "warmup": 1000, "progress": False} | settings)


def codes(post):
    return [finding.code for finding in post.findings]


@pytest.mark.parametrize(
    ("advantage", "winner", "warned"), [(-3, 0, False), (5, 0, True), (11, 1, False)]
)
def test_the_chains_see_one_side_of_the_nyquist_frequency(advantage, winner, warned):
    space = run.space_for(standardise(Y, 1.0), (2, 0), Settings()).without(["mean"])
    found = [
        Mode(space.position(Model(jc.CARMA([0.1, omega**2]), {})), height, np.eye(3))
        for omega, height in [(2.0, 0.0), (2 * np.pi - 2, advantage)]
    ]
    (kept,), findings = modes.principal(space, found, regular=True)
    assert kept is found[winner]
    assert [(f.code, round(f.values["odds"])) for f in findings] == [
        ("likelier_alias", 148)
    ] * warned


@pytest.mark.parametrize(
    ("sampler", "second", "at", "words"),
    [
        ("random-walk", 0.0, 0, 'Use sampler="mixed"'),
        ("nuts", -1.0, 0, 'Use sampler="mixed"'),
        ("mixed", -1.0, 1, "holds 0% of the draws"),
        ("random-walk", -7.0, 0, None),
    ],
)
def test_a_mode_that_the_draws_miss_is_reported(sampler, second, at, words):
    found = [Mode(np.zeros(2), 0.0, np.eye(2)), Mode(np.full(2, 30.0), second, np.eye(2))]
    draws = found[at].draws(np.random.default_rng(0), 500)
    findings = advice.several_modes(found, draws[None], sampler)
    assert [words in finding.message for finding in findings] == [True] * bool(words)


def test_options_that_auto_leaves_unused_are_named():
    (finding,) = fit(K=5, groups=10).findings
    assert (finding.code, finding.values["options"]) == ("unused_option", ["K", "groups"])


def test_scores_that_are_not_finite_never_narrow_the_intervals(monkeypatch):
    at_mode = scores.at_mode

    def spoilt(*arguments):
        found = yield from at_mode(*arguments)
        found.stretches[3] = np.nan
        return found

    monkeypatch.setattr(scores, "at_mode", spoilt)
    post = fit(calibrate=True)
    np.testing.assert_allclose(post.draws["alpha"], post.uncalibrated_draws["alpha"])
    assert "calibration_failed" in codes(post)


def press(*_):
    raise KeyboardInterrupt


def test_an_interrupt_during_the_checks_keeps_the_draws(monkeypatch):
    whole = fit()
    monkeypatch.setattr(accuracy, "spread_of_error", press)
    post = fit()
    assert not post.complete and "unchecked_likelihood" in codes(post)
    np.testing.assert_array_equal(post.draws["alpha"], whole.draws["alpha"])


def test_an_interrupted_rerun_says_that_the_check_failed(monkeypatch):
    def fail_then_press(*_):
        monkeypatch.setattr(metropolis, "_warm_up", press)
        return 1.0

    monkeypatch.setattr(accuracy, "spread_of_error", fail_then_press)
    post = fit()
    assert not post.complete and "failed_check" in codes(post)


def test_a_rerun_keeps_the_distance_from_the_exact_posterior(monkeypatch):
    first, errors = fit(method="whittle"), iter([1.0, 0.0])
    monkeypatch.setattr(accuracy, "spread_of_error", lambda *_: next(errors))
    post = fit(method="whittle")
    assert post.details["refinements"] == 1
    assert post.details["distance_from_exact"] == first.details["distance_from_exact"]


def test_an_interrupt_while_exploring_again_keeps_the_unflattened_draws(monkeypatch):
    whole, warm_up = fit(), metropolis._warm_up

    def explore(chains, adapter, length):
        chains.temper(0.5)
        yield from chains.run(length, press)

    def then_find_a_tail(*arguments):
        yield from warm_up(*arguments)
        monkeypatch.setattr(metropolis._Adapter, "excess", lambda *_: np.inf)
        monkeypatch.setattr(metropolis, "_explore", explore)

    monkeypatch.setattr(metropolis, "_warm_up", then_find_a_tail)
    post = fit()
    assert not post.complete
    np.testing.assert_array_equal(post.draws["alpha"], whole.draws["alpha"])


@pytest.mark.parametrize(
    ("order", "prior"),
    [((1, 0), None), ("auto", None), ("auto", "typo"), ((3, 2), "paper"), ((1, 0), {"beta": 1})],
)
def test_a_bad_prior_is_refused_before_any_work(order, prior):
    with pytest.raises(jc.InputError, match=r"prior must be|q <= 1|names 'beta'"):
        jc.fit("no series", 1.0, order, prior=prior)


def test_selection_keeps_to_the_orders_of_the_papers_prior(monkeypatch):
    def maximum(search, key):
        yield from ()
        return selection.Maximum(search.space.order, 0, 0, [])

    def basins(space, *_):
        yield from ()
        return np.zeros((1, space.size))

    monkeypatch.setattr(selection, "maximise", maximum)
    monkeypatch.setattr(run, "find_basins", basins)
    steps = selection.select(standardise(Y, 1.0), Settings(prior="paper"), Key(0), silent)
    chosen = run_alone(steps)
    assert {row.maximum.order for row in chosen.ranking} == {(1, 0), (2, 0), (2, 1), (3, 0), (3, 1)}


def test_fit_does_not_overwrite_its_input(tmp_path, capsys):
    np.savetxt(path := tmp_path / "summary.csv", Y)
    with pytest.raises(SystemExit) as stop:
        main(["fit", str(path), "--delta", "1", "--out", str(tmp_path)])
    assert stop.value.code == 2 and "overwritten" in capsys.readouterr().err
    np.testing.assert_array_equal(np.loadtxt(path), Y)


def test_a_survey_redoes_a_series_whose_unit_has_changed():
    daily, hourly = (Series(Y, 1.0, unit=unit) for unit in ("1 day", "1 hour"))
    assert journal.fingerprint(daily, {}) != journal.fingerprint(hourly, {})
