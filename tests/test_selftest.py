"""`jenjoi selftest` fails when a filter does. Its sound run is in test_accelerators.py."""

import numpy as np
import pytest

from jenjoi.cli import main, selftest
from jenjoi.methods import EnJoi, Kalman


@pytest.mark.parametrize("error", [0.05, np.nan])
def test_an_enjoi_that_misses_the_truth_fails_without_an_accelerator(error, monkeypatch, capsys):
    truth, ran = np.random.default_rng(0).standard_normal((44, 256), np.float32), []

    class Compiled:
        temp_size_in_bytes = argument_size_in_bytes = output_size_in_bytes = 0

        def memory_analysis(self):
            return self

    def timed(method, device, model, seen, initial):
        ran.append((method, len(seen)))
        members = truth[4 : 4 + len(seen)] + np.array([-1e-3, 1e-3])[:, None, None]
        return members + (error if isinstance(method, EnJoi) else 0), 1.0, Compiled()

    monkeypatch.setattr(Kalman, "prepared", lambda self, model: model)
    monkeypatch.setattr(selftest.ks, "simulate", lambda key, frames: truth)
    monkeypatch.setattr(selftest, "_network_flops", lambda *_: 1.0)
    monkeypatch.setattr(selftest, "_timed", timed)
    assert main(["selftest"]) == 1
    said = capsys.readouterr().err
    assert "enjoi has a CRPS of" in said and "transform" not in said and "kalman" not in said
    assert [frames for _, frames in ran] == [40, 40, 10] and ran[-1][0].steps == 128
