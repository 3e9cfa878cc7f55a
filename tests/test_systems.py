"""The Kolmogorov and ARZ solvers, against conservation laws and exact solutions."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jenjoi.systems import arz, kolmogorov, lorenz63, lorenz96, patterns

CELLS = 32
CENTRES, FACES = (2 * np.pi * (np.arange(CELLS) + offset) / CELLS for offset in (0.5, 1))


def eddies():
    """A random divergence-free flow: the differences of a smooth stream function on the cells' corners."""
    smooth = np.exp(4 * np.cos(np.subtract.outer(FACES, FACES)) - 4)
    stream = smooth @ np.random.default_rng(0).standard_normal((CELLS, CELLS)) @ smooth / 2
    return np.stack([stream - np.roll(stream, 1, 1), np.roll(stream, 1, 0) - stream], -1, dtype=np.float32)


def test_the_flow_stays_divergence_free():
    u, v = np.moveaxis(kolmogorov.solve(eddies(), 3), -1, 0)
    assert np.std(u[-1] - u[0]) > 0.1
    assert np.abs(u - np.roll(u, 1, 1) + v - np.roll(v, 1, 2)).max() < 1e-5


def test_the_reflections_solve_the_same_equation():
    images = kolmogorov.reflections(kolmogorov.solve(eddies(), 3))
    for image in images[1:]:
        assert np.std(image - images[0]) > 0.1
        np.testing.assert_allclose(kolmogorov.solve(image[0], 3), image, atol=1e-4)


def test_a_taylor_green_vortex_decays_at_its_exact_rate():
    vortex = np.stack(
        [np.outer(np.sin(FACES), np.cos(CENTRES)), -np.outer(np.cos(CENTRES), np.sin(FACES))], -1
    )
    end = kolmogorov.solve(vortex, 2, frame_time=1.0, substeps=100, viscosity=0.1, forced=False)[-1]
    assert -np.log(np.std(end) / np.std(vortex)) == pytest.approx(2 * 0.1, rel=0.02)
    expected = 2 * np.outer(np.sin(CENTRES), np.sin(CENTRES))
    np.testing.assert_allclose(kolmogorov.vorticity(vortex), expected, atol=0.25)


def test_the_grid_starts_at_cell_zero():
    seen = np.argwhere(patterns.grid((1, 64, 64, 2), 4))
    assert (len(seen), set(seen[:, 1]), set(seen[:, 2])) == (32, {0, 16, 32, 48}, {0, 16, 32, 48})


def road(density, frames=12, **options):
    density = np.float32(density)
    return map(np.asarray, arz.solve(density, arz.equilibrium_speed(density), frames, **options))


def test_without_ramps_vehicles_are_conserved():
    start = np.repeat(np.random.default_rng(0).uniform(0.1, 0.6, 8), 50)
    density, _ = road(start)
    assert np.std(density[-1] - start) > 0.05
    np.testing.assert_allclose(density.mean(axis=1), start.mean(), rtol=1e-5)


def test_a_ramp_adds_its_share_of_the_flux():
    ramps = np.zeros((12, 400))
    ramps[:, 7] = 0.2
    density, speed = road(np.full(400, 0.1), ramps=ramps)
    gained = 50 * (density[-1] - density[-2]).sum() / 10
    assert gained == pytest.approx(0.2 * density[-1, 6] * speed[-1, 6], rel=0.01)


def test_a_light_equilibrium_is_stable():
    ripple = 0.005 * np.sin(np.arange(400) * np.pi / 5)
    density, speed = road(0.1 + ripple)
    assert density[-1].std() < 0.1 * ripple.std()
    assert speed[-1].mean() == pytest.approx(1.4976 * (3.4801 + 0.32612 - 2.53859) / 0.1, rel=1e-3)


def test_a_shock_moves_at_the_rankine_hugoniot_speed():
    # Without relaxation, two states with one value of v + h(r) are joined by a single shock.
    densities = np.array([0.3, 0.7])
    speeds = 30 - 25 * densities**0.2 / (1 - densities) ** 0.1
    start = [np.repeat(np.float32(x), 200) for x in (densities, speeds)]
    density = np.asarray(arz.solve(*start, 12, relaxation_time=np.inf, length=4000.0)[0])
    front = [10 * np.interp(0.5, row[150:210], np.arange(60)) for row in density[[3, 11]]]
    assert np.diff(front) / 80 == pytest.approx(np.diff(densities * speeds) / np.diff(densities), abs=0.05)


def test_a_step_past_the_cfl_limit_is_refused():
    with pytest.raises(ValueError, match="CFL"):
        road(np.full(400, 0.1), step=3.0)
    with pytest.raises(ValueError, match="CFL"):
        kolmogorov.solve(eddies(), 2, frame_time=2.0, substeps=1)


def test_probes_drive_at_the_speed_that_they_report():
    fields = np.broadcast_to(np.float32([10, 0.5]), (12, 200, 2))
    reports = np.asarray(arz.probes(jax.random.key(0), fields, 0.001))
    frames, cells = np.nonzero(np.isfinite(reports))
    assert frames.tolist() == list(range(12))
    assert (cells[-1] - cells[0]) % 200 == pytest.approx(11 * np.nanmean(reports) / 10, abs=1)
    many = np.asarray(arz.probes(jax.random.key(0), fields, 0.05))
    assert 40 < np.isfinite(many).sum(axis=1).mean() <= 50
    assert np.nanstd(many) == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize(
    ("system", "rate", "tolerance"),
    [
        (
            lorenz63,
            lambda _, s: [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]],
            1e-3,
        ),
        (
            lorenz96,
            lambda _, x: [(x[(i + 1) % 40] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(40)],
            0.02,
        ),
    ],
)
def test_the_lorenz_systems_agree_with_scipy(system, rate, tolerance):
    run = np.asarray(system.simulate(jax.random.key(0), 3))
    expected = solve_ivp(rate, (0, 2 * system.FRAME_TIME), run[0], rtol=1e-9, atol=1e-9).y[:, -1]
    assert np.abs(run[2] - expected).max() < tolerance < 0.01 * np.abs(run[2] - run[0]).max()
