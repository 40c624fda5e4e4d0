"""The models of one series."""

from senbd_bayes.models.base import Model


class SENBD(Model):
    r"""The self-exciting negative binomial process of Hisakado, Hattori and Mori.

    Given the past, a count is negative binomial with mean :math:`M_t` and variance
    :math:`(1 + \omega) M_t`, where

    .. math:: M_t = M_0 + \frac{\nu}{W} \sum_{s < t} x_s \, d(t - 1 - s), \qquad W = \sum_j d(j).

    The paper's parameters are ``K0 = M0 / omega``, ``L0 = W M0 / nu`` and ``beta = -log(decay)``.

    Parameters
    ----------
    counts : Series, DataArray, array or list
        A whole number for each period, oldest first; NaN where it is missing.
    kernel : {"exponential", "power"}
        ``d(j) = decay ** j``, or ``d(j) = (1 + j) ** -gamma``.
    priors : None, "uniform" or dict
        None for weak priors that follow the scale of the counts; ``"uniform"`` for the paper's;
        or a ``pymc_extras.prior.Prior``, or a number that fixes it, for any of the parameters of
        one parametrisation. The others keep their defaults.
    presample : int, default 0
        The first counts that feed the recursion without being scored.
    exposure : Series or array, optional
        The number at risk. It multiplies M0, relative to its mean.
    covariates : DataFrame, Series or array, optional
        Columns whose weighted sum is added to the logarithm of M0.
    season : float, optional
        The length of a season in periods. It adds sines and cosines to the covariates.
    harmonics : int, default 1
        The number of pairs of those.
    absent : {"error", "zero", "missing"}
        What a period that the index skips stands for.

    Raises
    ------
    DataError
        If the counts, exposure or covariates cannot be used; it names the first bad period.
    """

    title = "SE-NBD"
    _family = "moving_shape"


class Hawkes(Model):
    """The discrete Hawkes process: `SENBD` with Poisson counts, and so without `omega`.

    It takes the arguments of `SENBD`.
    """

    title = "Hawkes"
    _family = "poisson"


class NBD(Model):
    """Independent negative binomial counts: `SENBD` without excitation.

    It takes the arguments of `SENBD`, of which `kernel` has no effect.
    """

    title = "NBD"
    _family = "moving_shape"
    _excited = False


class NBINGARCH(Model):
    """The mean of `SENBD` with a fixed shape, as in R's tscount and hhh4.

    The variance is ``M_t + M_t ** 2 / size``. In place of `omega` it has `size`, or
    ``inverse_size = 1 / size``. It takes the arguments of `SENBD`.
    """

    title = "NB-INGARCH"
    _family = "fixed_shape"
