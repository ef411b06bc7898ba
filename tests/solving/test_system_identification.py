"""The streaming model follows its filter."""

import numpy as np

from models import system_identification as model


def test_forgetting_follows_the_change_and_the_prior_helps():
    data = model.make_data(60)
    sparse, plain, stubborn = (
        model.follow(model.declare(60, forgetting, weight), data)
        for forgetting, weight in ((0.995, model.WEIGHT), (0.995, 0), (1, model.WEIGHT))
    )
    assert np.mean(sparse[-50:]) < np.mean(plain[-50:]) - 5 < -20
    assert stubborn[-1] > -10


def test_the_script_saves_its_figure(tmp_path):
    model.main(["--size", "12", "--figure", str(tmp_path / "figure.png")])
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
