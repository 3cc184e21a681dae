import inspect

import pytest

import bayesms as ms
from bayesms import priors
from bayesms.analysis.read_analysis import read_analysis, read_text
from bayesms.analysis.schema import FitSection, ModelSection

DATA = '[data]\nexample = "abortion"\n'


def keywords(function):
    return set(inspect.signature(function).parameters) - {"self", "data"}


def test_there_is_a_key_for_every_argument_of_the_model_and_its_fit():
    assert set(ModelSection.model_fields) == keywords(ms.Model)
    assert set(FitSection.model_fields) == keywords(ms.Model.fit) - {"executor", "keywords"}


def test_every_kind_of_prior_can_be_written():
    text = """
        [model.priors]
        a = "Normal(-1, 2.5, per='sd')"
        b = "priors.HazardRatio(0.5, 2, prob=0.9, per=10)"
        c = "Flat()"
        d = "StudentT(3, 0, 1)"
        coefficients = "Horseshoe(slab=1)"
        step_size = " HalfNormal(1e-1) "
        "0->1" = { level = "Rate(0.01, 1)" }
        "*".level = "MedianStay(lower=1, upper=30)"
        e = "Published(1.5, 1.2, 1.9)"
        group_sd = "HalfStudentT(3, 0.5)"
        slope_sd = "HalfCauchy(0.5)"
        smooth_sd = "Exponential(2)"

        [model.misclassification]
        "1->0" = "Sensitivity(0.8, 0.95)"
        "0->1" = "Specificity(0.9, 0.99)"
        "1->2" = "ErrorRate(0.01, 0.1)"
    """
    read = read_analysis(DATA + text).model.arguments()
    assert read["misclassification"] == {
        "1->0": priors.Sensitivity(0.8, 0.95),
        "0->1": priors.Specificity(0.9, 0.99),
        "1->2": priors.ErrorRate(0.01, 0.1),
    }
    assert read["priors"] == {
        "a": priors.Normal(-1, 2.5, per="sd"),
        "b": priors.HazardRatio(0.5, 2, prob=0.9, per=10),
        "c": priors.Flat(),
        "d": priors.StudentT(3, 0, 1),
        "coefficients": priors.Horseshoe(slab=1),
        "step_size": priors.HalfNormal(0.1),
        "0->1": {"level": priors.Rate(0.01, 1)},
        "*": {"level": priors.MedianStay(1, 30)},
        "e": priors.Published(1.5, 1.2, 1.9),
        "group_sd": priors.HalfStudentT(3, 0.5),
        "slope_sd": priors.HalfCauchy(0.5),
        "smooth_sd": priors.Exponential(2),
    }
    assert all(f"{kind}(" in text for kind in priors.__all__)


def test_a_prior_is_never_run_as_code(tmp_path):
    marker = (tmp_path / "ran").as_posix()
    with pytest.raises(ms.ArgumentError, match="plain numbers"):
        read_analysis(DATA + f"[model.priors]\nage = \"Normal(open('{marker}', 'w'), 1)\"")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "arguments"),
    [
        ("", {}),
        ('resolution = "None"', {"resolution": None}),
        ("time_varying = []\ncuts = []", {"time_varying": None, "cuts": []}),
        ("resolution = 1", {"resolution": 1.0}),
        ('cuts = { "a->b" = [1, 2.5], "*" = 3 }', {"cuts": {"a->b": [1, 2.5], "*": 3}}),
    ],
)
def test_only_given_keys_reach_the_model(line, arguments):
    assert read_analysis(f"{DATA}[model]\n{line}").model.arguments() == arguments


def test_a_number_of_pieces_stays_apart_from_a_cut():
    pieces, cut = (read_analysis(f"{DATA}[model]\ncuts = {c}").model.cuts for c in ("5", "[5]"))
    assert type(pieces) is int
    assert cut == [5.0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[modle]", 'no key "modle" here. Did you mean "model"?'),
        ('[model]\nformla = "age"', 'In [model]: There is no key "formla" here. Did you mean "fo'),
        ("[model]\nseed = 1", "It belongs under [fit]."),
        ('[model]\ntitle = "x"', "above every table"),
        ("colums = 3", 'In [data]: There is no key "colums"'),
        ('horizon = "soon"', 'In [data]: "horizon" cannot be "soon"'),
        ("[model]\ncuts = 2.5", '"cuts" takes a number of pieces, a list of times'),
        ("[model]\ncuts = true", "not true"),
        ('[model]\nresolution = "exact"', '"none" for exact times'),
        ('[fit]\nseed = "1"', '"seed" takes a whole number of at least 0, not "1"'),
        ("[output]\nprob = 95", "between 0 and 1"),
        ("[output]\ntimes = [1, nan]", '"times" takes a list'),
        ("[output]\ntimes = []", '"times" takes a list'),
        ('[quantities]\nname = "hazards"', "takes tables written [[quantities]]"),
        ('[[model]]\nformula = "x"', "takes a table, written [model]"),
        (
            '[[quantities]]\nname = "a"\n[[quantities]]',
            '[[quantities]] number 2: "name" is missing',
        ),
        ('[[quantities]]\nname = "a"\nratio = [1]', "two levels"),
        ("[[sensitivity]]\ncuts = 1", '"title" is missing'),
        ('[model.priors]\nage = "HazardRation(1, 2)"', 'Did you mean "HazardRatio"?'),
        ('[model.priors]\nage = "HazardRatio(2, 1)"', "0 < lower < upper"),
        ('[model.priors]\nage = "Normal(0, sigma=1)"', "Normal takes mean, sd, per"),
        ("[model.priors]\nage = [0.5, 2]", "Write a prior as text"),
        ("[model]\nformula = age + sex", "Line 4 of the analysis file"),
        ("[model]\nformula = \u201cage\u201d", "straight quotes"),
        ('[model]\nclock={"a->b": "reset"}', "with = for :"),
        ("[model]\nresolution = None", 'resolution = "none"'),
        ("[output]\nreport = FALSE", "lower case"),
        ("[output]\ntimes = c(1, 2)", "square brackets"),
        ("[model.cuts]\n0->1 = 3", "Put a transition in quotes"),
        ('file = "C:\\Users\\data.csv"', "with / between its folders"),
        ("[data]", "each [table] once"),
    ],
)
def test_a_mistake_gets_one_message(text, message):
    with pytest.raises(ms.ArgumentError) as caught:
        read_analysis(DATA + text)
    assert message in str(caught.value)


@pytest.mark.parametrize("text", ["", "data = 3", "quantities = [3]\n" + DATA])
def test_a_file_without_its_tables_is_refused(text):
    with pytest.raises(ms.ArgumentError, match="table"):
        read_analysis(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_the_way_of_saving_changes_nothing(tmp_path, encoding, newline):
    text = f'title = "Überleben"\n{DATA}'
    (tmp_path / "a.toml").write_text(text, encoding=encoding, newline=newline)
    assert read_text(tmp_path / "a.toml") == text


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.toml", 'title = "Überleben"'.encode("cp1252"), "Save it as UTF-8"),
        ("a.csv", b"id,time\n1,2\n", "bayesms inspect"),
        ("a.toml", None, "cannot be read"),
    ],
)
def test_other_files_are_refused(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(ms.ArgumentError, match=message):
        read_text(tmp_path / name)
