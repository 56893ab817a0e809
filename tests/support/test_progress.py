import pytest
from reference import smooth

import rbf_torch as rt
from rbf_torch.search.surrogate import Surrogate


@pytest.mark.parametrize("progress", [True, False, None])
def test_a_bar_shows_only_when_asked_for_or_watched(progress, rng, route, capsys):
    x = rng.random((100, 2))
    rt.fit(x, smooth(x), kernel="matern_c2", progress=progress, **route)
    out, err = capsys.readouterr()
    assert (out, "tuning" in err, bool(err)) == ("", bool(progress), bool(progress))


def test_ctrl_c_is_not_taken_for_a_failed_trial(rng, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Surrogate, "observe", interrupted)
    x = rng.random((30, 2))
    with pytest.raises(KeyboardInterrupt):
        rt.fit(x, smooth(x))
