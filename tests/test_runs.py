"""No run is paid for twice: `Result.runs`, `runs=`, `Result.predictions`, and resuming in other rounds."""

import pickle
import re
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import aldi_jax as aj
from aldi_jax._evaluation import runs as log
from aldi_jax._evaluation.audit import Contradiction
from aldi_jax._evaluation.opening import open_model
from aldi_jax._evaluation.points import Points
from aldi_jax._infer import given, report
from aldi_jax._infer.arguments import Arguments

from .driving import Inline
from .problems import MATRIX, key, linear, linear_problem
from .stored_runs import STORED_RUNS
from .test_stored import FORMAT_2, copy_of

pytestmark = pytest.mark.filterwarnings("ignore:.*budget:aldi_jax.SamplingWarning")

PRIOR = {"rate": aj.Uniform(0, 2), "amount": stats.gamma(3), "gain": aj.Fixed(1.0)}
TIMES = np.arange(3.0)


def decay(p):
    """The forecast has no value at high rates, which is no failure; above a rate of 1.9 the model fails."""
    seen = p["gain"] * p["amount"] * np.exp(-p["rate"] * TIMES) if p["rate"] < 1.9 else np.full(3, -9999.0)
    return {"seen": seen, "later": p["amount"] if p["rate"] < 0.6 else np.nan}


def decay_problem(prior=PRIOR):
    data = {"seen": [2.0, 1.2, 0.7], "later": np.nan}
    return aj.InverseProblem(decay, data, noise_covariance=0.04, prior=prior, missing="omit")


def opened(target, runs=None, coarse=None, batch_size=20):
    """A run of the emulator before its first step."""
    model = open_model(target, None, True, None)
    run = Arguments.of(key(), target, 100, False, batch_size, None, True, runs, coarse).run(model, None)
    given.take(run, given.read_runs(runs, target, run.evaluate.model))
    return run


def in_numpy(u):
    return linear(np.asarray(u))


def fit(forward=linear, **options):
    return aj.infer(key(), linear_problem(forward), gradient_free=True, **{"min_ess": 100} | options)


def loop_of(path, batch_size=50, **options):
    return aj.AskTell.infer(key(), linear_problem(None), batch_size=batch_size, checkpoint=path, **options)


def tell(loop):
    positions = loop.ask()
    loop.tell(positions @ MATRIX.T)
    return positions


def linear_runs(count=40):
    positions = np.random.default_rng(np.asarray(jax.random.key_data(key(2)))).normal(size=(count, 3))
    return aj.Runs(positions, positions @ MATRIX.T)


def assert_predicts(result):
    np.testing.assert_allclose(result.predictions, np.asarray(result.draws) @ MATRIX.T, atol=1e-12)


@pytest.fixture(scope="module")
def decayed():
    return aj.infer(key(), decay_problem(), gradient_free=True, min_ess=100, executor=Inline())


@pytest.fixture(scope="module")
def compiled():
    return fit()


def test_runs_and_predictions_are_the_models_own_outputs(decayed, tmp_path):
    decayed.save(tmp_path / "fit")
    for result in (decayed, aj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(decayed))):
        assert len(result.runs) == result.num_evaluations and "efficiency" in result.summary()
        assert (result.runs.positions["rate"] > 1.9).any()
        for p, outputs in ((result.runs.positions, result.runs.outputs), (result.draws, result.predictions)):
            rate, amount = np.asarray(p["rate"]), np.asarray(p["amount"])
            seen = np.where(rate < 1.9, amount, np.nan)[..., None] * np.exp(-rate[..., None] * TIMES)
            np.testing.assert_allclose(outputs["seen"], seen, rtol=1e-12)
            np.testing.assert_allclose(outputs["later"], np.where(rate < 0.6, amount, np.nan), rtol=1e-12)


def test_chains_and_rough_draws_have_predictions_through_a_checkpoint(compiled, tmp_path):
    assert len(compiled.runs) == compiled.num_evaluations and "chains" in compiled.summary()
    np.testing.assert_allclose(compiled.runs.outputs, compiled.runs.positions @ MATRIX.T, atol=1e-12)
    assert_predicts(compiled)
    for budget in (200, int(compiled.num_evaluations) - 400):
        cut = fit(in_numpy, checkpoint=tmp_path / "all", max_evaluations=budget)
        assert_predicts(cut)
        needed = int(re.findall(r"about ([\d,]+) more runs", str(cut.status))[0].replace(",", ""))
        assert 0.1 < needed / (compiled.num_evaluations - budget) < 10
        # Chains that keep no positions find their outputs all the same.
        observed = {"checkpoint": tmp_path / "some", "observe": lambda u: u[:, 0]}
        np.testing.assert_array_equal(
            fit(in_numpy, max_evaluations=budget, **observed).predictions, cut.predictions
        )


def test_results_with_different_runs_stack_and_pass_through_jit(compiled):
    other = fit(runs=linear_runs(), min_ess=99)
    assert len(other.runs) == other.num_evaluations + 40 != len(compiled.runs)
    both = jax.tree.map(
        lambda *leaves: np.stack([leaf[:9] if leaf.ndim == 3 else leaf for leaf in leaves]), compiled, other
    )
    assert both.runs is None and np.isnan(both.emulator_error).tolist() == [True, True]
    assert jax.jit(lambda result: result)(other).predictions is None


def test_beyond_the_limit_the_positions_go_first(monkeypatch, tmp_path):
    def field(limit):
        monkeypatch.setattr(log, "MOST_BYTES", limit)
        prior = aj.Gaussian(np.zeros(6), std=1.0)
        problem = aj.InverseProblem(lambda u: float(u.sum()), 1.0, noise_covariance=1.0, prior=prior)
        options = {"checkpoint": tmp_path / str(limit), "min_ess": 100}
        aj.infer(key(), problem, gradient_free=True, max_evaluations=1500, **options)
        return aj.infer(key(), problem, gradient_free=True, **options)

    result = field(60_000)
    assert result.runs is None
    np.testing.assert_allclose(result.predictions, np.sum(result.draws, axis=-1), atol=1e-12)
    assert field(10_000).predictions is None


def test_long_outputs_take_a_few_rounds_of_memory(monkeypatch):
    monkeypatch.setattr(log, "MOST_BYTES", 2**20)
    width = 100_000
    prior = aj.Gaussian(np.zeros(2), std=1.0)
    problem = aj.InverseProblem(
        lambda u: np.full(width, float(u[0])), np.zeros(width), noise_covariance=1.0, prior=prior
    )
    evaluate = opened(problem, batch_size=50).evaluate
    tracemalloc.start()
    for _ in range(4):
        evaluate.with_outputs(np.linspace(-1, 1, 100).reshape(50, 2))
        evaluate.runs.commit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 50 * width * 8


def test_every_form_of_runs_reads_the_same_and_keeps_to_the_support(decayed):
    pandas = pytest.importorskip("pandas")
    positions = [{"rate": rate, "amount": 2.0, "gain": 1.0} for rate in (0.5, 1.0, 1.95, 1.5, 0.2)]
    positions[3]["gain"] = 3.0
    outputs = [decay(position) for position in positions]
    table = pandas.DataFrame(positions)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)
    flat = np.column_stack([stacked["later"], stacked["seen"]])
    expected = np.where(flat[:, 1:2] < 0, np.nan, flat)[:3]
    problem = decay_problem(PRIOR | {"rate": aj.Uniform(0.3, 2)})
    for runs in (
        aj.Runs(positions, [*outputs[:2], np.nan, *outputs[3:]]),
        aj.Runs(table, stacked),
        aj.Runs(table.to_dict("list"), flat.tolist()),
        aj.Runs(table[["amount", "gain", "rate"]].to_numpy(), flat),
    ):
        run = opened(problem, runs)
        assert len(runs) == 5
        np.testing.assert_allclose(run.evaluate.model.space.position(run.given[0])["rate"], [0.5, 1, 1.95])
        np.testing.assert_array_equal(run.given[1], expected)
    assert len(opened(decay_problem(), decayed.runs).given[0]) == len(decayed.runs)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("lead with 3 and 2", lambda: aj.Runs(np.ones((3, 2)), np.ones(2))),
        ("it is a scalar", lambda: aj.Runs(1.0, 2.0)),
        (r"runs.positions` has shape \(5, 2\)", lambda: fit(runs=aj.Runs(np.ones((5, 2)), np.ones((5, 4))))),
        (r"runs.outputs` has shape \(5,\)", lambda: fit(runs=aj.Runs(np.ones((5, 3)), np.ones(5)))),
        ("must be finite", lambda: fit(runs=aj.Runs([[1, np.nan, 1]], np.ones((1, 4))))),
        ("must be a `Runs`", lambda: fit(runs=(np.ones((5, 3)), np.ones((5, 4))))),
        ("`runs` serves only", lambda: aj.infer(key(), linear_problem(), runs=linear_runs())),
        ("`coarse` must be a function", lambda: fit(pytest.fail, coarse=3, executor=Inline())),
        (r"`coarse` gave shape \(3,\)", lambda: fit(coarse=lambda u: u.at[0].set(1))),
        ("`coarse` failed.*ZeroDivision", lambda: fit(coarse=lambda u: 1 / 0)),
        ("needs an `InverseProblem` or", lambda: aj.infer(key(), aj.LogDensity(jnp.sum), 1.0, emulate=True)),
    ],
)
def test_bad_input_is_named(cause, call):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_a_coarse_model_in_either_language_gives_nan_where_it_fails():
    def plain(u):
        return linear(u) if u[0] < 1 else 1 / 0

    positions = linear_runs(200).positions
    expected = np.where(positions[:, :1] < 1, positions @ MATRIX.T, np.nan)
    for coarse in (plain, lambda u: jnp.where(u[0] < 1, linear(u), jnp.inf)):
        run = opened(linear_problem(), coarse=coarse)
        np.testing.assert_allclose(run.coarse(positions), expected, atol=1e-12)
        assert run.evaluate.total == 0


def simulators():
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key(1))))
    return {
        "plain": lambda u: linear(u),
        "random": lambda u: linear(u) + 0.01 * rng.normal(size=4),
        "counts": lambda u: rng.poisson(np.exp(linear(u) / 4)).astype(float),
        "chaotic": lambda u: linear(u) + 0.01 * np.sin(1e12 * linear(u)),
    }


@pytest.mark.parametrize("kind", simulators())
def test_runs_of_the_same_model_pass_and_those_of_another_do_not(kind):
    simulate = simulators()[kind]

    def rounds(shift):
        positions = linear_runs().positions
        outputs = np.array([simulate(position) for position in positions]) + shift
        # As from a text file.
        runs = aj.Runs(*(np.char.mod("%.6e", part).astype(float) for part in (positions, outputs)))
        evaluate = opened(linear_problem(lambda u: simulate(np.asarray(u))), runs).evaluate
        while evaluate.seats_taken:
            evaluate.with_outputs(positions[: 20 - evaluate.seats_taken])
        assert evaluate.evaluations == 20 * evaluate.rounds
        return evaluate.rounds

    assert rounds(0) <= (1 if kind == "plain" else 3)
    with pytest.raises(Contradiction, match="contradicts `runs`"):
        rounds({"plain": 0.01, "counts": 50}.get(kind, 0.5))


def test_a_contradiction_loses_no_run_and_leaves_no_trace_of_the_given_ones(tmp_path):
    wrong = linear_runs()
    wrong.outputs[:, 2] += 0.1
    loop = loop_of(tmp_path, runs=wrong)
    asked = loop.ask()
    with pytest.raises(ValueError, match="`runs`.*coordinate 2") as caught:
        loop_of(tmp_path).tell(asked @ MATRIX.T)
    np.testing.assert_array_equal(caught.value.runs.positions, asked)
    loop = loop_of(tmp_path)
    for _ in range(4):
        tell(loop)
    runs = loop.result().runs
    np.testing.assert_allclose(runs.outputs, runs.positions @ MATRIX.T, atol=1e-12)
    assert np.isin(asked, runs.positions).all()
    with np.load(tmp_path / "state.npz") as state:
        assert state["runs.unused"] == 4  # those of the check; the rest of that round has served


def test_a_resume_neither_doubles_nor_loses_given_runs(tmp_path):
    first = fit(runs=linear_runs(), checkpoint=tmp_path, max_evaluations=300, executor=Inline())
    for runs in (linear_runs(), None, first.runs):
        again = fit(runs=runs, checkpoint=tmp_path, max_evaluations=300, executor=Inline())
        np.testing.assert_array_equal(again.runs.positions, first.runs.positions)
    assert len(first.runs) == first.num_evaluations + 40


@pytest.mark.parametrize("later", [20, 120])
def test_another_batch_size_takes_the_round_that_was_asked_for(later, tmp_path):
    loop = loop_of(tmp_path)
    told = [tell(loop) for _ in range(3)]
    asked = loop.ask()
    loop.tell(asked[:5] @ MATRIX.T, asked[:5])
    np.testing.assert_array_equal(loop_of(tmp_path, later).ask(), asked[5:][:later])
    loop_of(tmp_path, later).tell(asked[5:] @ MATRIX.T)
    rounds = [tell(loop_of(tmp_path, later)) for _ in range(8)]
    assert max(map(len, rounds)) == later
    result = loop_of(tmp_path, later).result()
    np.testing.assert_array_equal(result.runs.positions, np.vstack([*told, asked, *rounds]))
    with np.load(tmp_path / "state.npz") as state:
        assert state["runs.unused"] == 0


def test_an_earlier_releases_checkpoint_takes_another_batch_size(tmp_path):
    directory, _ = copy_of("importance", tmp_path)
    assert STORED_RUNS["importance"].open(directory, batch_size=48).ok
    with pytest.raises(ValueError, match="another `emulate`"):
        STORED_RUNS["sampling"].open(copy_of("sampling", tmp_path, FORMAT_2)[0], emulate=True)


def test_what_is_said_of_an_emulator_is_always_shown_and_stacks(tmp_path):
    def result(error):
        run = opened(linear_problem(), linear_runs())
        points = Points(run.given[0], np.zeros(40))
        run.note(points=points, finished=True, emulator_error=error, emulation=f"Emulated, to {error}.")
        return report.conclude(run)

    result(0.125).save(tmp_path / "fit")
    loaded = aj.load(tmp_path / "fit")
    assert loaded.ok and loaded.emulator_error == 0.125 and loaded.num_evaluations == 0
    assert loaded.summary().endswith("Status: ok. Emulated, to 0.125.")
    both = jax.tree.map(lambda *leaves: np.stack(leaves), loaded, result(0.5))
    assert both.emulator_error.tolist() == [0.125, 0.5] and "Emulated" in str(both.status)


def test_an_outage_leaves_the_runs_that_worked():
    calls = []

    def forward(u):
        calls.append(None)
        return linear(u) if len(calls) <= 700 else 1 / 0

    with pytest.raises(aj.SamplingError, match="stopped working") as caught:
        fit(forward, executor=Inline(), batch_size=32)
    assert len(caught.value.result.runs) == 700 and np.isfinite(caught.value.result.runs.outputs).all()
