"""What family= accepts, and what it says to the rest."""

import pytest

from stvcm.families import Family


@pytest.mark.parametrize(
    ("text", "name", "link", "shape"),
    [
        ("gamma", "gamma", "Log", None),
        ("Gamma", "gamma", "InversePower", None),
        ('Gamma(link = "log")', "gamma", "Log", None),
        ("stats::binomial('probit')", "binomial", "Probit", None),
        ("binomial()", "binomial", "Logit", None),
        ("inverse.gaussian(link=1/mu^2)", "inverse_gaussian", "InverseSquared", None),
        ("nb(link=sqrt, 3)", "negative_binomial", "Sqrt", 3),
        ("Tweedie(p=1.25, link=power(0))", "tweedie", "Log", 1.25),
        ("quasi(logit, mu(1 - mu))", "quasi_binomial", "Logit", None),
        ("quasi(variance=mu)", "quasi_poisson", "Identity", None),
    ],
)
def test_a_spelling_is_read_as_r_reads_it(text, name, link, shape):
    family = Family.read(text)
    assert (family.name, family.link, family.shape) == (name, link, shape)
    assert not family.estimate_shape


@pytest.mark.parametrize(
    "texts",
    [
        ("negative_binomial", "nb", "nb()", "nb(theta=NULL)", "nb(-2)"),
        ("tweedie", "tw", "tw(link=log)", "tw(theta=-1.2, a=1.01, b=1.99)"),
        ("beta", "betar", "mgcv::betar(link=logit)"),
        ("scaled_t", "scat", "scat(min.df=3)", "scat(theta=c(-4, 1))"),
        ("quasi_poisson", "quasipoisson", "quasi(log, mu)"),
        ("quasi_binomial", "quasibinomial()"),
    ],
)
def test_spellings_of_one_family_agree(texts):
    assert len({Family.read(text) for text in texts}) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ziP()", 'ziP is not available.*nearest is "nb"'),
        ("ocat(R=4)", "ocat is not available"),
        ("gaulss(link=list('identity', 'logb'))", "gaulss is not available"),
        ("Poisson", "Did you mean 'poisson'"),
        ("poisson(log", "is not known"),
        ("Gamma(link=lg)", "Did you mean 'log'"),
        ("Gamma(shape=2)", "takes 'link'"),
        ("Gamma(log, log)", "takes 'link'"),
        ("nb(theta=1, theta=2)", "once at most"),
        ("nb(theta=1+1)", "must be a number"),
        ("nb(theta=Inf)", "must be a number"),
        ("negbin", "needs a positive theta"),
        ("Tweedie", '"tweedie" estimates it'),
        ("tw(a=1.6, b=1.4)", "a below b"),
        ("tw(theta=2.5)", "between 1 and 2"),
        ("scat(min.df=2)", "above 2"),
        ("scat(theta=4)", "2 numbers"),
        ("betar(eps=0.7)", "eps must"),
        ("quasi(variance=mu^4)", "variance must be one of"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        Family.read(text)
