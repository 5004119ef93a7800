import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from copjm.config.formulas.expressions import parse_expression, render
from copjm.config.formulas.parsing import parse_formula, term_key, with_spline_size
from copjm.data.formulas.matrix import full_rank_coding
from copjm.errors import ConfigError


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("log(alk.phos) ~ time + I(time^2)", ("time",)),
        ("`Serum bili` ~ bs(t, knots=c(1, 2), Boundary.knots=c(0, 9)) * `in`", ("t", "in")),
        ("y / 10 ~ poly(t, 2, raw=TRUE) + factor(class) + lambda", ("t", "class", "lambda")),
        ("y ~ (a + b + c)^2 - a:b + größe", ("a", "b", "c", "größe")),
        ("y ~ a + b - b", ("a",)),
        ("y ~ -1 + a / b", ("a", "b")),
    ],
)
def test_r_habits_are_read(formula, columns):
    assert parse_formula(formula, "longitudinal").columns == columns


@pytest.mark.parametrize(
    ("formula", "kind", "message"),
    [
        ("y ~ print('a')", "longitudinal", "function 'print' is not allowed"),
        ("y ~ log(np.load(x))", "longitudinal", "function 'np.load' is not allowed"),
        ("y ~ I(x[0])", "longitudinal", r"x\[0\] is not allowed"),
        ("y ~ I((x).real)", "longitudinal", "cannot read"),
        ("y ~ {x + 1}", "longitudinal", "'{' is not allowed"),
        ("y ~ time + (1 | id)", "longitudinal", "`model.random: ~ 1`"),
        ("y ~ time^2", "longitudinal", r"I\(x\^2\)"),
        ("y ~ 2 * time", "longitudinal", "inside I"),
        ("y ~ Serum bili", "longitudinal", "backticks"),
        ("y ~ bs(time, df=1000)", "longitudinal", "1 to 30"),
        ("y ~ bs(time, df=2)", "longitudinal", "at least the degree"),
        ("y ~ bs(time, df=k)", "longitudinal", "must be a number"),
        ("y ~ bs(time, intercept=TRUE)", "longitudinal", "no option 'intercept'"),
        ("y ~ log(bs(time, df=4))", "longitudinal", "several columns"),
        ("y ~ " + "*".join(f"x{k}" for k in range(40)), "longitudinal", "more than 200 terms"),
        ("y ~ (a + b + c)^99", "longitudinal", "more than 200 terms"),
        ("y ~ " + "x + " * 5000, "longitudinal", "longer than"),
        ("y ~ (a + b", "longitudinal", "brackets"),
        ("y ~ log(y)", "longitudinal", "both sides"),
        ("~ time", "longitudinal", "marker goes on the left"),
        ("a ~ x", "survival", "nothing goes on the left"),
        ("~ 0 + time", "random", "intercept"),
        ("~ time + age", "random", "time column only"),
        ("~ bs(time, df=4)", "random", "5 random effects"),
        ("~ pmax(time, 2)", "random", "for a bend"),
    ],
    ids=lambda value: value[:30],
)
def test_the_rest_is_refused_by_name(formula, kind, message):
    with pytest.raises(ConfigError, match=message):
        parse_formula(formula, kind)


def test_spline_size_changes_only_the_spline_in_time():
    resized = with_spline_size("log(y) ~ ns(t, 3)*a + bs(age, df=4)", "t", 5)
    assert resized == "log(y) ~ ns(t, df=5)*a + bs(age, df=4)"
    assert with_spline_size("y ~ bs(t, knots=c(1), degree=2)", "t", 4) == "y ~ bs(t, df=4, degree=2)"
    assert with_spline_size("y ~ t + bs(age, df=4)", "t", 5) is None


def test_spellings_of_a_term_share_a_key():
    assert term_key("I(time^2)") == term_key(parse_expression("I(time^2)")[0])


@pytest.mark.parametrize("text", ["I(-x^2)", "I((-2)^x - (a - b))", "log(`a b` / 1e-7)", "I(`TRUE` >= 0.1)"])
def test_rendered_text_parses_back(text):
    tree = parse_expression(text)[1]
    assert parse_expression(render(tree))[1] == tree


PIECES = ["a", "b.c", "`d e`", "log(", "bs(", "I(", "c(", "df=", "TRUE", "%in%", *"+-*/:^()()[],=~012. '`"]


@settings(derandomize=True, max_examples=400, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=9))
def test_any_text_is_read_or_refused(pieces):
    text = "y ~ " + " ".join(pieces)
    try:
        outcome = parse_formula(text, "longitudinal").response.label
    except ConfigError as error:
        outcome = str(error)
    assert outcome == "y" or outcome.startswith("In the longitudinal formula")


def test_import_is_light():
    modules = "copjm.config.formulas.parsing, copjm.config.data"
    code = f"import sys, {modules}; print({{'pandas', 'formulaic'}} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.sampled_from("abcd"), min_size=1, max_size=6), st.sets(st.integers(0, 3)))
def test_a_plain_sum_is_read_as_formulaic_reads_it(names, factors):
    """Brackets, and a further interaction, take the same terms through formulaic."""
    terms = parse_formula(" + ".join(names), "survival").terms
    assert terms == parse_formula(f"({' + '.join(names)})", "survival", "formulaic").terms
    assert full_rank_coding(terms, frozenset(factors)) == full_rank_coding((*terms, (8, 9)), frozenset(factors))[:-1]
