"""What research code asks of the diffusion filters: parts that combine, and settings that JAX can trace."""

import dataclasses
import functools
import math
import pickle

import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jenjoi
from experiments import ks as ks_experiment
from experiments.common import rows
from experiments.configs import ks as ks_config
from experiments.linear_gaussian import CELLS, WINDOW, simulate
from jenjoi import diffusion, methods, metrics
from jenjoi.diffusion import DPS, MMPS, SDA, LineSearch, PredictorCorrector, Scaled, WarmStart
from jenjoi.grid import Grid
from jenjoi.methods import LETKF, CondAR, CondPF, EnJoi, JointAR, JointPF, NoisyConditional

TRUTH = simulate(np.random.default_rng(2), 12)
SEEN = TRUTH + 0.3 * np.random.default_rng(3).standard_normal(TRUTH.shape)


def filtered(model, method, seen=SEEN):
    return jenjoi.filter(model, seen, 0.3, method=method)


def error_over_blind(model, method):
    seeing, blind = (filtered(model, method, y).ensemble[:, 4:] for y in (SEEN, np.nan * SEEN))
    return metrics.skill(seeing, TRUTH[4:]) / metrics.skill(blind, TRUTH[4:])


@dataclasses.dataclass(frozen=True)
class Nudging(methods.Method):
    needs = ()
    gain: float = 0.8

    def analyse(self, model, past, memory, likelihood, key):
        forecast = methods.sampled_window(model, past, key)
        step = likelihood.linearised(forecast[0]).adjoint(likelihood.misfits(forecast))
        return forecast + self.capped() * step, memory, methods.diagnose(likelihood, forecast)

    def capped(self):
        return jnp.minimum(self.gain, 1)


@dataclasses.dataclass(frozen=True)
class NudgingInPython(Nudging):
    def __post_init__(self):
        object.__setattr__(self, "limits", np.array([0.0, 1.0]))

    def capped(self):
        return math.sqrt(self.gain**2) if self.gain < self.limits[1] else 1.0


STRONG, COLD = Nudging(1.0), PredictorCorrector(32, 0)


@pytest.mark.parametrize("name", methods.NAMES)
def test_a_method_is_a_pytree_of_its_floats(name):
    method = methods.resolve(name)
    leaves, structure = jax.tree.flatten(method)
    assert all(isinstance(leaf, float) for leaf in leaves)
    rebuilt = jax.tree.unflatten(structure, leaves)
    assert rebuilt == method == pickle.loads(pickle.dumps(rebuilt)) and hash(rebuilt) == hash(method)
    assert jax.tree.structure(jax.tree.map(lambda _: object(), method)) == structure


def test_what_shapes_the_program_is_static():
    def same(one, other):
        return jax.tree.structure(one) == jax.tree.structure(other)

    assert same(EnJoi(strength=2), EnJoi(floor=0.3)) and same(LETKF(5), LETKF(np.float32(2), 1.3))
    assert same(JointAR(SDA(0.2), sampler=WarmStart(4, 3.0)), JointAR(sampler=WarmStart()))
    assert not same(EnJoi(8), EnJoi()) and not same(EnJoi(langevin_step=0), EnJoi())
    assert not same(LETKF(math.inf), LETKF(5.0))


@pytest.mark.parametrize(
    "make",
    [
        Nudging,
        pytest.param(lambda x: LETKF(4 * x), marks=pytest.mark.slow),
        pytest.param(lambda x: EnJoi(strength=x, sampler=WarmStart(2, 5 * x)), marks=pytest.mark.slow),
    ],
)
def test_a_new_value_compiles_nothing_and_a_sweep_is_one_program(gaussian_model, compilations, make):
    first = filtered(gaussian_model, make(0.3)).mean
    with compilations() as events:
        second = filtered(gaussian_model, make(0.9)).mean
    assert not events and not np.allclose(first, second, atol=0.01)
    together = jax.vmap(lambda x: filtered(gaussian_model, make(x)).mean)(jnp.array([0.3, 0.9]))
    np.testing.assert_allclose(together, [first, second], atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [lambda x: EnJoi(4, x, langevin_step=0), lambda x: EnJoi(sampler=WarmStart(2, 5 * x))]
)
def test_the_gradient_of_a_setting_is_its_finite_difference(gaussian_model, make):
    def loss(x):
        return jnp.mean((filtered(gaussian_model, make(x), SEEN[:2]).mean - TRUTH[:2]) ** 2)

    np.testing.assert_allclose(jax.grad(loss)(0.2), (loss(0.21) - loss(0.19)) / 0.02, rtol=0.05)


@pytest.mark.parametrize(
    "declared",
    [
        dataclasses.dataclass(frozen=True, slots=True),
        flax.struct.dataclass,
        lambda kind: jax.tree_util.register_static(dataclasses.dataclass(frozen=True)(kind)),
    ],
)
def test_a_subclass_may_be_declared_in_other_ways(declared):
    @declared
    class Mine(diffusion.Guidance):
        gain: float = 0.5

    assert jax.jit(lambda method: 2 * method.guidance.gain)(JointAR(Mine(0.25))) == 0.5


def test_a_sweep_stays_in_single_precision_under_x64(gaussian_model):
    def mean(strength):
        return filtered(gaussian_model, EnJoi(2, strength), SEEN[:1]).mean

    with jax.enable_x64():
        assert jax.eval_shape(jax.vmap(mean), np.array([1.0, 2.0])).dtype == np.float32


@pytest.mark.parametrize("name", ["latent_ensf", "forcingdas", "ensf", "letkf"])
def test_a_filter_stays_in_single_precision_under_x64(gaussian_model, name):
    with jax.enable_x64():
        assert jax.eval_shape(lambda: filtered(gaussian_model, name, SEEN[:2]).mean).dtype == np.float32


def test_a_guidance_may_replace_the_fields_of_any_evidence():
    past = jnp.arange(8.0).reshape(2, 1, 1, 4)
    plain = diffusion.Evidence(lambda x: past - x, jnp.ones((1, 1, 4)))
    held = diffusion.background(past, diffusion.EnsembleCovariance.of(past, Grid((4,), (True,)), 1.0), 0.5)
    for both in (plain.and_also(plain), held.and_also(plain)):
        np.testing.assert_allclose(both._replace(variance=jnp.full(8, 2.0)).costs(0 * past), [7, 63])
        doubled = both._replace(misfits=lambda x, both=both: 2 * both.misfits(x))
        np.testing.assert_allclose(doubled.costs(0 * past), 4 * both.costs(0 * past), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the members fit")
def test_a_checkpoint_refuses_another_schedule(gaussian_model, tmp_path):
    def run(schedule):
        method = EnJoi(sampler=PredictorCorrector(2, 0, schedule))
        return list(jenjoi.stream(gaussian_model, SEEN[:1], 0.3, method=method, checkpoint=tmp_path))

    run(diffusion.cosine_schedule)
    with pytest.raises(ValueError, match="different schedule"):
        run(lambda steps: diffusion.cosine_schedule(2 * steps)[steps:])


def test_a_subclass_that_needs_its_settings_as_numbers_still_runs(gaussian_model):
    for gain in (0.4, 2.0):
        traced, fixed = (filtered(gaussian_model, kind(gain)).mean for kind in (Nudging, NudgingInPython))
        np.testing.assert_allclose(fixed, traced, atol=1e-5)


@pytest.mark.slow
def test_the_published_parts_given_by_hand_are_the_default_ones(gaussian_model):
    spelled = EnJoi(sampler=PredictorCorrector(4, 0.25), guidance=Scaled(0.3))
    by_hand, default = (filtered(gaussian_model, x, SEEN[:2]).ensemble for x in (spelled, EnJoi(4, 0.3)))
    np.testing.assert_allclose(by_hand, default, atol=1e-3)


def test_steps_that_are_given_beside_a_sampler_reach_it():
    assert methods.resolve("fast_enjoi") == EnJoi(sampler=WarmStart())
    assert [EnJoi(steps, sampler=WarmStart()).sampler.steps for steps in (7, 128)] == [7, 128]
    assert (
        dataclasses.replace(pickle.loads(pickle.dumps(EnJoi(sampler=WarmStart()))), floor=1).sampler.steps
        == 4
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the members fit")
@pytest.mark.parametrize(
    ("kind", "sampler", "guidance"),
    [
        (EnJoi, COLD, SDA(1.0)),
        (EnJoi, COLD, MMPS()),
        (EnJoi, COLD, LineSearch()),
        (EnJoi, WarmStart(), DPS()),
        (NoisyConditional, WarmStart(), MMPS()),
        (functools.partial(JointAR, past_std=0.5), WarmStart(), Scaled()),  # Steady, it hardly follows.
        (JointPF, WarmStart(), Scaled()),
        (CondAR, WarmStart(), LineSearch()),
        (CondPF, WarmStart(), MMPS()),
    ],
    ids=lambda part: getattr(part, "__name__", type(part).__name__),
)
def test_any_sampler_goes_with_any_guidance(gaussian_model, kind, sampler, guidance):
    assert error_over_blind(gaussian_model, kind(sampler=sampler, guidance=guidance)) < 0.7


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: EnJoi(8, sampler=WarmStart(4)), "steps is given"),
        (lambda: JointAR(langevin_step=0.1, sampler=WarmStart()), "langevin_step is given"),
        (lambda: EnJoi(strength=2, guidance=MMPS()), "strength is given"),
        (lambda: EnJoi(dense_rows=9000, sampler=WarmStart()), "dense_rows is given"),
        (lambda: EnJoi(sampler="warm"), "sampler is 'warm'"),
        (lambda: EnJoi(guidance=MMPS), "guidance is"),
        (lambda: WarmStart(0), "steps is 0"),
        (lambda: Scaled(-1.0), "strength is -1"),
    ],
)
def test_settings_that_cannot_take_effect_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_guidance_of_ones_own_may_have_any_settings():
    @dataclasses.dataclass(frozen=True)
    class Mine(diffusion.Guidance):
        momentum: float = 0.0
        clip: bool = False
        schedule: str = "linear"

    assert jax.tree.leaves(JointAR(Mine(-0.5), past_std=0.2)) == [-0.5, 0.2]


def test_samples_are_independent_windows_in_the_users_units(exact_model):
    moved = exact_model.replace(network=lambda p, x, s: 50 + exact_model.network(p, x - 50, s))
    moved, sampler = moved.replace(mean=moved.mean + 50), PredictorCorrector(64, 0)
    windows, path = jenjoi.sample(moved, 3000, key=jax.random.key(1), sampler=sampler, trace=True)
    assert windows.shape == (3000, 2, CELLS) and path.shape == (66, *windows.shape)
    np.testing.assert_allclose(windows.mean(axis=0), 50, atol=0.1)
    np.testing.assert_allclose(np.cov(windows.reshape(3000, -1).T), WINDOW, atol=0.12 * WINDOW.max())
    np.testing.assert_array_equal(path[-1], windows)
    assert abs(np.corrcoef(path[0, :, 0, 0], path[0, :, 1, 0])[0, 1]) < 0.1
    for model, given, message in [(moved, WarmStart(), "starts from noise"), ("ks", None, "model is a str")]:
        with pytest.raises(ValueError, match=message):
            jenjoi.sample(model, 2, sampler=given)


@pytest.mark.parametrize("name", ["Nudging", "STRONG"])
def test_a_method_of_ones_own_is_a_row_of_the_experiments(gaussian_model, name):
    def row(text):
        return rows.row(text, ks_experiment.SYSTEM, gaussian_model, ks_config.get_config())

    found = row(f"{__name__}:{name}")
    assert found.method == {"Nudging": Nudging(), "STRONG": STRONG}[name] and not found.slow
    for wrong, message in [(f"{__name__}:Absent", "cannot make the row"), (f"{__name__}:CELLS", "subclass")]:
        with pytest.raises(ValueError, match=message):
            row(wrong)
