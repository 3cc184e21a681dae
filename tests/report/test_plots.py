"""The data in each figure are those of the API."""

import io
import itertools
from dataclasses import replace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

import bayesms as ms
from bayesms import classical, plots
from tests.report.reading import HOSTILE, quick_fit, stays, study

DRAWS = 100


def drawn(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def line(ax, gid):
    (artist,) = drawn(ax, gid)
    return np.asarray(artist.get_xdata(), float), np.asarray(artist.get_ydata(), float)


def edges(area, times):
    points = area.get_paths()[0].vertices
    heights = [points[points[:, 0] == time, 1] for time in times]
    return np.array([[own.min(), own.max()] for own in heights]).T


def assert_band(ax, draws, prob=0.95):
    times, median = line(ax, "estimate")
    expected = ms.summarize(draws, prob)
    assert_allclose(median, expected["median"], atol=1e-12)
    limits = edges(drawn(ax, "interval")[0], times)
    assert_allclose(limits, expected[["lower", "upper"]].T, atol=1e-12)


def test_transition_probabilities_over_aalen_johansen(fit):
    axes = plots.against_aalen_johansen(fit, [20], start=4, prob=0.8, draws=DRAWS)
    times, steps = line(axes[0], "estimate")[0], line(axes[0], "classical")[0]
    ours = fit.transition_probabilities(times, start=4, draws=DRAWS)
    theirs, table = classical.aalen_johansen(fit.data, steps, start=4), fit.data.stays
    pairs = [("well", to) for to in fit.data.states] + [("ill", "ill"), ("ill", "dead")]
    assert (times[0], times[-1]) == (4, 20)
    assert set(steps) >= set(table.query("4 < exit <= 20 and to != 'cens'")["exit"])
    for ax, (source, target) in zip(axes, pairs, strict=True):
        pair = {"from_state": source, "to_state": target}
        assert_band(ax, ours.sel(pair), 0.8)
        assert_allclose(line(ax, "classical")[1], theirs["estimate"].sel(pair))
        assert drawn(ax, "classical")[0].get_drawstyle() == "steps-post"
        assert ax.get_title("left") == f"In “{target}”,\ngiven “{source}” at 4 days"
        assert ax.get_xlabel() == "Time (days)"
        own, labels = table[table["from"] == source], drawn(ax, "at_risk")
        at_risk = [((own["entry"] < t) & (t <= own["exit"])).sum() for t in (5, 10, 15, 20)]
        assert [(label.xy[0], int(label.get_text())) for label in labels] == list(
            zip((5, 10, 15, 20), at_risk, strict=True)
        )


def test_everyone_is_at_risk_at_the_start(fit):
    ax = plots.against_aalen_johansen(fit, from_state="well", draws=4)[0]
    assert drawn(ax, "at_risk")[0].get_text() == str(fit.data.n_subjects)


def test_stacked_probabilities_are_means_for_the_profile(fit):
    profile = {"arm": "B", "age": 70}
    ax = plots.state_probabilities(fit, 20, covariates=profile, draws=DRAWS)
    times = np.arange(21.0)
    means = fit.state_probabilities(times, covariates=profile, draws=DRAWS).mean(("chain", "draw"))
    tops = [edges(layer, times)[1] for layer in drawn(ax, "state")]
    assert_allclose(tops, means.cumsum("state"), atol=1e-12)


def test_the_stack_starts_from_a_chosen_state_above_the_numbers_at_risk(fit):
    ax, times = (
        plots.state_probabilities(fit, 20, 4, initial="ill", draws=DRAWS),
        np.arange(4.0, 21),
    )
    p = fit.transition_probabilities(times, 4, draws=DRAWS).sel(from_state="ill")
    tops = [edges(layer, times)[1] for layer in drawn(ax, "state")]
    assert_allclose(tops, p.mean(("chain", "draw")).cumsum("to_state"), atol=1e-12)
    table = fit.data.stays
    expected = [
        ((table["from"] == state) & (table["entry"] < t) & (t <= table["exit"])).sum()
        for state in ("well", "ill")
        for t in (5, 10, 15, 20)
    ]
    assert [int(label.get_text()) for label in drawn(ax, "at_risk")] == expected


def test_curves_by_group_over_each_groups_own_steps_and_numbers(fit):
    ax, table = plots.by_group(fit, "arm", 20, draws=DRAWS)[2], fit.data.stays
    counts = np.reshape([int(label.get_text()) for label in drawn(ax, "at_risk")], (2, -1))
    for n, arm in enumerate("AB"):
        curve, steps = drawn(ax, "estimate")[n], drawn(ax, "classical")[n]
        ours = fit.state_probabilities(curve.get_xdata(), by={"arm": [arm]}, draws=DRAWS)
        assert_allclose(curve.get_ydata(), ms.summarize(ours.sel(state="dead"))["median"])
        theirs = classical.state_probabilities(fit.data.subset({"arm": arm}), steps.get_xdata())
        assert_allclose(steps.get_ydata(), theirs["estimate"].sel(state="dead"))
        assert counts[n, 2] == len(table.query("arm == @arm and entry < 10 <= exit"))


def test_hazards_over_crude_rates_and_nelson_aalen(fit):
    pieces = ms.Model(fit.data, "arm + age", cuts=3).pieces
    panels = zip(
        fit.data.transitions,
        plots.hazards(fit, 20, draws=DRAWS),
        plots.cumulative_hazards(fit, 20, draws=DRAWS),
        strict=True,
    )
    for name, rate, total in panels:
        times, median = line(rate, "estimate")
        expected = ms.summarize(fit.hazards(times, draws=DRAWS).sel(transition=name))
        assert_allclose(median, expected["median"])
        assert drawn(rate, "estimate")[0].get_drawstyle() == "steps-pre"
        own = pieces.loc[name].iloc[np.searchsorted(pieces.loc[name, "right"], times)]
        assert_allclose(line(rate, "classical")[1], own["events"] / own["exposure"])
        times, (steps, values) = line(total, "estimate")[0], line(total, "classical")
        assert_band(total, fit.cumulative_hazards(times, draws=DRAWS).sel(transition=name))
        theirs = classical.nelson_aalen(fit.data, steps)["estimate"]
        assert_allclose(values, theirs.sel(transition=name))


def test_a_hazard_is_shaded_once_nobody_is_left_in_its_state():
    table = stays()
    data = study(table[(table["from"] == "well") | (table["exit"] <= 12)])
    axes = plots.hazards(ms.Model(data, cuts=1).sample_prior(seed=1, draws=8), 20)
    shades = [[shade.get_x() for shade in drawn(ax, "beyond")] for ax in axes]
    assert shades == [[], [], [pytest.approx(12)]]


def test_a_reset_clock_is_drawn_on_its_own_scale_without_nelson_aalen():
    fit = quick_fit(ms.Model(study(), cuts=2, clock={"ill->dead": "reset"}), draws=20)
    axes = plots.cumulative_hazards(fit, 20, start=5)
    assert [len(drawn(ax, "classical")) for ax in axes] == [1, 1, 0]
    assert axes[2].get_xlabel() == "Time in the state (days)"
    durations = line(axes[2], "estimate")[0]
    assert_band(axes[2], fit.cumulative_hazards(5 + durations, start=5).isel(transition=2))


def test_forest_beside_cox(fit):
    cox, ours = classical.cox(fit.data, "arm + age").table, ms.summarize(fit.hazard_ratios())
    for ax, term in zip(plots.hazard_ratios(fit), ["arm[B]", "age"], strict=True):
        mine, theirs = ours.xs(term, level="term"), cox.xs(term, level="term")
        assert ax.get_title("left") == term.replace("[B]", ": B vs A")
        labels = [label.get_text().replace(" → ", "->") for label in ax.get_yticklabels()]
        assert labels == list(mine.index) == list(theirs.index)
        assert_allclose(drawn(ax, "estimate")[0].get_offsets()[:, 0], mine["median"])
        assert_allclose(line(ax, "classical")[0], theirs["hazard_ratio"], rtol=1e-6)
        for gid, table in (("interval", mine), ("cox_interval", theirs)):
            limits = np.array(drawn(ax, gid)[0].get_segments())[:, :, 0]
            assert_allclose(limits, table[["lower", "upper"]], rtol=1e-6)


def test_contrast_over_time_is_shaded_beyond_the_data(fit):
    with pytest.warns(ms.ExtrapolationWarning):
        p = fit.state_probabilities(range(0, 61, 5), by={"arm": ["A", "B"]}, draws=DRAWS)
    difference = p.sel(arm="B") - p.sel(arm="A")
    axes = plots.over_time(fit, difference, label="B minus A", reference=0)
    for ax, state in zip(axes, fit.data.states, strict=True):
        assert_band(ax, difference.sel(state=state))
        (shade,) = drawn(ax, "beyond")
        assert (shade.get_x(), shade.get_x() + shade.get_width()) == (fit.data.end, 60)
    few = plots.over_time(fit, difference.sel(state="dead", time=[5, 20]))[0]
    assert drawn(few, "estimate")[0].get_linestyle() == "None"


def test_prior_behind_posterior(fit):
    axes = plots.prior_and_posterior(fit, 20, draws=DRAWS, seed=3)
    prior = ms.Model(fit.data, "arm + age", cuts=3).sample_prior(seed=3, draws=4000)
    times = line(axes[2], "estimate")[0]
    assert_band(axes[2], fit.state_probabilities(times, draws=DRAWS).sel(state="dead"))
    before = ms.summarize(prior.state_probabilities(times, draws=DRAWS).sel(state="dead"))
    assert_allclose(edges(drawn(axes[2], "prior")[0], times), before[["lower", "upper"]].T)
    bars = np.array(drawn(axes[3], "prior")[0].get_segments())[:, :, 0]
    assert_allclose(np.log(bars), [[-1.96 * 2.5, 1.96 * 2.5]] * 3, atol=0.4)


def test_an_envelope_marks_where_the_data_leave_it_and_comes_first(fit, checks):
    result = checks["posterior_predictive"]
    curves = result.curves.assign(observed=result.curves["expected"])
    own = curves.query("quantity == 'cumulative_hazard' and where == 'ill->dead'")
    curves.loc[own.index[3], "observed"] = own["upper"].iloc[3] + 1
    table = result.table.assign(flagged=False)
    first, *others = plots.check(fit, replace(result, curves=curves, table=table))
    assert first.get_title("left") == "ill → dead"
    assert_allclose(line(first, "outside"), [[own["time"].iloc[3]], [own["upper"].iloc[3] + 1]])
    assert_allclose(edges(drawn(first, "interval")[0], own["time"]), own[["lower", "upper"]].T)
    assert others and not any(len(line(ax, "outside")[0]) for ax in others)


def test_the_other_checks_have_figures(fit, checks):
    def points(name):
        ax = plots.check(fit, checks[name])[0]
        return np.sort(np.concatenate([line(ax, "passed")[1], line(ax, "flagged")[1]]))

    assert_allclose(points("convergence"), np.sort(checks["convergence"].table["r_hat"]))
    assert_allclose(
        points("prior_sensitivity"), np.sort(checks["prior_sensitivity"].table["prior"])
    )
    assert line(plots.check(fit, checks["support"])[0], "at_risk")[1][0] == fit.data.n_subjects
    for name in ("markov", "proportional_hazards"):
        shown = np.concatenate([line(ax, "observed")[1] for ax in plots.check(fit, checks[name])])
        assert_allclose(np.sort(shown), np.sort(checks[name].curves["observed"].astype(float)))


def test_a_state_has_one_colour_everywhere(fit):
    shades = [
        drawn(plots.state_diagram(fit.data), "state")[2].get_bbox_patch().get_edgecolor(),
        drawn(plots.state_probabilities(fit, draws=4), "state")[2].get_facecolor()[0],
        drawn(plots.against_aalen_johansen(fit, draws=4)[4], "estimate")[0].get_color(),
        drawn(plots.hazards(fit, draws=4)[1], "estimate")[0].get_color(),
    ]
    assert len(set(map(to_hex, shades))) == 1


def test_a_diagram_of_eight_states_has_every_count_in_the_clear():
    moves = [(0, 1), (0, 2), (0, 5), (0, 7), (1, 3), (1, 5), (1, 7), (2, 3), (2, 7), (3, 4)]
    moves += [(3, 7), (4, 5), (5, 6), (6, 5), (5, 7)]
    rows = [move for n, move in enumerate(moves) for _ in range(100 + n)]
    table = pd.DataFrame(rows, columns=["from", "to"]).assign(entry=0, exit=1)
    names = {state: f"a long name of state {state}" for state in range(8)}
    data = ms.EventHistory.from_stays(table.reset_index(names="id"), states=names)
    ax = plots.state_diagram(data)
    ax.figure.draw_without_rendering()
    assert [int(text.get_text()) for text in drawn(ax, "count")] == list(data.counts()["events"])
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert len(boxes) == 23
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_names_stay_text_in_every_format_and_settings_are_untouched():
    names = ("_well", r"$\nonsense{$", HOSTILE)
    prior = ms.Model(study(stays(40, states=names)), cuts=1).sample_prior(seed=1, draws=20)
    figure, axes = plt.subplots(1, 3)
    before = dict(matplotlib.rcParams)
    assert plots.state_probabilities(prior, ax=axes[0]) is axes[0]
    plots.against_aalen_johansen(prior, from_state=names[1], ax=axes[1:])
    assert dict(matplotlib.rcParams) == before
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == list(names)
    for kind, mark in (("pdf", b"%PDF"), ("png", b"PNG"), ("svg", r"“$\nonsense{$”".encode())):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(buffer := io.BytesIO(), format=kind)
        assert mark in buffer.getvalue()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: plots.hazards(fit.data), "takes a fit"),
        (lambda fit: plots.state_diagram(fit), "fit.data"),
        (lambda fit: plots.hazards(fit, ax=plt.gca(), draws=4), "3 panels"),
        (lambda fit: plots.hazards(fit, [1], start=5), "after the start"),
        (lambda fit: plots.hazards(fit, start=500), "follow-up runs"),
        (lambda fit: plots.hazards(fit, prob=95), "prob"),
        (lambda fit: plots.hazards(fit, covariates=pd.DataFrame()), "one profile"),
        (lambda fit: plots.against_aalen_johansen(fit, from_state="dead"), "choices are"),
        (lambda fit: plots.over_time(fit, fit.hazard_ratios()), "no time dimension"),
        (lambda fit: plots.over_time(fit, ms.summarize(fit.hazard_ratios())), "array of draws"),
        (lambda fit: plots.check(fit, {}), "one check"),
        (lambda fit: plots.check(fit, ms.CheckResult("markov", None, "No.")), "nothing to draw"),
    ],
)
def test_bad_arguments_are_explained(fit, call, message):
    with pytest.raises(ms.ArgumentError, match=message):
        call(fit)
