import pytest

import habsmc
from tests.custom_cases import LINEAR, LOPSIDED, linear_initial, linear_model, linear_step, study_of


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"priors": {"delta": 1}}, 'lack "tau"'),
        ({"priors": [1]}, "should be a mapping"),
        ({"priors": LINEAR | {"tau": 0}}, "tau must be above 0"),
        ({"priors": LINEAR | {"delta": {"dist": "normal", "mean": 1, "sd": 1}}}, "delta must be at least 0"),
        ({"priors": LINEAR | {"outliers": {"dist": "half_normal", "scale": 1}}}, "must be from 0 to 1"),
        ({"priors": LINEAR | {"kept": {"dist": "bet", "a": 1, "b": 1}}}, r"priors\['kept'\].dist"),
        ({"priors": LINEAR | {"kept": float("nan")}}, "should be a number"),
        ({"priors": LINEAR | {"kept": {"dist": "poisson", "mean": 1}}}, "only continuous"),
        ({"priors": LINEAR | {"draw": 1}}, "Rename it"),
        ({"step": lambda theta, x, rng: x}, r"`step` should be a function of \(theta, x, rng, now\)"),
        ({"initial": 3}, "`initial` should be a function"),
        ({"filter": "guided"}, "Choose from auto, bootstrap, block"),
    ],
)
def test_a_faulty_model_is_refused_when_it_is_made(changes, words):
    with pytest.raises(habsmc.InputError, match=words):
        habsmc.Model(**{"priors": LINEAR, "initial": linear_initial, "step": linear_step} | changes)


def test_a_model_section_beside_a_model_is_said_to_be_unused():
    with pytest.warns(habsmc.HabsmcWarning, match=r"\[model\] section is not used"):
        study = study_of([(0, 0, 1.0)], LOPSIDED, linear_model(), settings={"model.tau": 9})
    assert study.model.priors["tau"].first == LINEAR["tau"]


def test_a_study_file_cannot_name_code():
    with pytest.raises(habsmc.InputError, match="model.preset"):
        study_of([(0, 0, 1.0)], LOPSIDED, None, settings={"model.preset": "custom"})
    with pytest.raises(habsmc.InputError, match="should be a habsmc.Model"):
        study_of([(0, 0, 1.0)], LOPSIDED, "module:model")
