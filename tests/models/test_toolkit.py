"""The public parts of the built-in models, against statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.signal import lfilter
from support import linear_frame, probit_frame

import jaxii
from jaxii import toolkit


def test_a_regression_skips_missing_rows_and_predicts_where_it_can():
    frame = linear_frame()
    frame.loc[:9, "y"], frame.loc[5:14, "x"] = np.nan, np.nan
    table, theirs = jaxii.Table(frame), smf.ols("y ~ x", frame).fit()
    ours = toolkit.regress(table, "x", table.numbers("y"), "wage.")
    pd.testing.assert_series_equal(pd.Series(ours.coefficients), theirs.params.add_prefix("wage."))
    np.testing.assert_allclose(ours.fitted, theirs.predict(frame))
    np.testing.assert_allclose(ours.residuals, theirs.resid.reindex(frame.index))
    assert toolkit.coefficients(table, "x", "wage.") == dict.fromkeys(ours.coefficients, 0.0)
    assert toolkit.design(table, "x").known.tolist() == frame.x.notna().tolist()


def test_a_rough_probit_with_only_a_constant_is_the_probit():
    frame = probit_frame()
    ours = toolkit.regress(jaxii.Table(frame), "1", frame.y.to_numpy(float), probit=True)
    theirs = smf.probit("y ~ 1", frame).fit(disp=False).params
    assert ours.coefficients == pytest.approx(theirs.to_dict())
    with pytest.raises(jaxii.DataError, match="both zeros and ones"):
        toolkit.regress(jaxii.Table(frame), "x", np.ones(len(frame)), probit=True)


def test_a_formula_gains_only_terms_that_add_something():
    extended = toolkit.extend(jaxii.Table(linear_frame()), "y ~ x", ["I(2 * x)", "I(x**2)"])
    assert extended == "y ~ x + I(x**2)"


def test_values_are_checked_against_their_declaration():
    declared = {"a": [1.0, 2.0], "s": jaxii.Param(1.0, lower=0)}
    assert toolkit.assign(declared, {"a[1]": 5}, every=False)["a"].tolist() == [1, 5]
    for values, message in (({"s": 2}, "Give a value"), ({"a": 0, "s": -1}, "outside its bounds")):
        with pytest.raises(jaxii.ModelError, match=message):
            toolkit.assign(declared, values)


def test_a_recursion_takes_plain_lists():
    found = toolkit.autoregress([0.5, -0.2], [1, 0, 3, 4])
    np.testing.assert_allclose(found, lfilter([1], [1, -0.5, 0.2], [1, 0, 3, 4]))
    with pytest.raises(jaxii.ModelError, match="list of slopes"):
        toolkit.autoregress(0.5, [1.0, 2.0])
