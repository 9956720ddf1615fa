import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import habsmc
from habsmc.engines.field import system
from habsmc.runtime.blas import one_blas_thread
from habsmc.study.distributions import about
from tests.field_cases import CALM, simulated_rows, weekly_study


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def three_threads():
    with threadpool_limits(3, "blas"):
        if blas_threads() != {3}:
            pytest.skip("This BLAS has no threads to set")
        yield


def test_the_limit_is_lifted_after_an_error():
    with pytest.raises(ZeroDivisionError), one_blas_thread():
        assert blas_threads() == {1}
        raise ZeroDivisionError
    assert blas_threads() == {3}


def test_the_limit_lasts_until_the_last_of_two_jobs_ends():
    began, first_ended, seen = threading.Event(), threading.Event(), []

    @one_blas_thread()
    def second_job():
        began.set()
        first_ended.wait(60)
        seen.append(blas_threads())

    other = threading.Thread(target=second_job)
    with one_blas_thread():
        other.start()
        began.wait(60)
    first_ended.set()
    other.join()
    assert seen == [{1}]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::habsmc.runtime.errors.HabsmcWarning")
def test_a_fit_a_forecast_and_its_later_charts_use_one_thread(monkeypatch):
    study = weekly_study(3, simulated_rows(3, 10, 1, **CALM), **CALM | {"tau": about(4, 1)})
    seen, patterns = [], system.patterns

    def watched(*arguments):
        seen.append(blas_threads())
        return patterns(*arguments)

    monkeypatch.setattr(system, "patterns", watched)
    result = habsmc.forecast(study)
    before_charts = len(seen)
    assert blas_threads() == {3}
    result.fan_charts()
    assert 0 < before_charts < len(seen) and all(each == {1} for each in seen)
