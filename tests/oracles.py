"""Reference computations that share no code with the package: companion form, roots, mpmath."""

import mpmath
import numpy as np
import scipy.linalg
import scipy.stats

import jaxcarma as jc


def random_roots(rng, count, low, high):
    roots = []
    while len(roots) < count:
        size = np.exp(rng.uniform(np.log(low), np.log(high)))
        if count - len(roots) >= 2 and rng.random() < 0.5:
            damping = np.exp(rng.uniform(np.log(0.01), 0))
            root = size * (-damping + 1j * np.sqrt(1 - damping**2))
            roots += [root, root.conjugate()]
        else:
            roots.append(-size)
    return np.array(roots)


def random_model(rng, p, q, low=0.1, high=10.0, **others):
    alpha = np.poly(random_roots(rng, p, low, high)).real[1:]
    beta = np.atleast_1d(np.poly(1 / random_roots(rng, q, low, high))).real[1:]
    return jc.CARMA(alpha, beta, sigma2=np.exp(rng.normal()), **others)


def _residues(model):
    """gamma(t) = sum of weight * exp(root * |t|). The roots must be distinct."""
    alpha = [mpmath.mpf(1), *map(mpmath.mpf, model.alpha.tolist())]
    beta = [*map(mpmath.mpf, model.beta.tolist()[::-1]), mpmath.mpf(1)]
    slope = [c * (len(alpha) - 1 - k) for k, c in enumerate(alpha[:-1])]

    def value(coefficients, z):
        return sum(c * z**k for k, c in enumerate(coefficients[::-1]))

    companion = mpmath.matrix(np.eye(len(slope), k=-1).tolist())
    companion[0, :] = -mpmath.matrix([alpha[1:]])
    roots = [-alpha[1]] if len(slope) == 1 else mpmath.eig(companion, right=False)
    sigma2 = mpmath.mpf(float(model.sigma2))
    return [
        (z, sigma2 * value(beta, z) * value(beta, -z) / (value(slope, z) * value(alpha, -z)))
        for z in roots
    ]


def precise_aliased_spectrum(model, omega, delta):
    with mpmath.workdps(120):
        terms = [(mpmath.exp(root * delta), weight) for root, weight in _residues(model)]
        sums = [
            sum(
                w * (1 - r**2) / (1 - 2 * r * mpmath.cos(mpmath.mpf(x) * delta) + r**2)
                for r, w in terms
            )
            for x in omega
        ]
        return np.array([float((s.real + model.noise) * delta / (2 * mpmath.pi)) for s in sums])


def precise_covariance(model, n, delta):
    """Of a regular series. `covariance` loses 1e-8 of a long one's log-density to its matrix
    exponentials."""
    with mpmath.workdps(30):
        terms = _residues(model)
        row = [float(sum(w * mpmath.exp(z * k * delta) for z, w in terms).real) for k in range(n)]
    return scipy.linalg.toeplitz(row) + model.noise * np.eye(n)


def precise_log_density(model, times, y, yerr=None):
    """The dense Gaussian density at 80 digits, for series too smooth for float64."""
    with mpmath.workdps(80):
        terms, n = _residues(model), len(y)
        extra = float(model.noise) + (np.zeros(n) if yerr is None else yerr**2)
        covariance = mpmath.diag(extra.tolist())
        for i in range(n):
            for j in range(i + 1):
                lag = abs(mpmath.mpf(times[i]) - mpmath.mpf(times[j]))
                covariance[i, j] += sum(w * mpmath.exp(z * lag) for z, w in terms).real
                covariance[j, i] = covariance[i, j]
        factor, white = mpmath.cholesky(covariance), []
        for i in range(n):
            known = sum(factor[i, j] * white[j] for j in range(i))
            white.append((mpmath.mpf(y[i]) - float(model.mean) - known) / factor[i, i])
        total = sum(2 * mpmath.log(factor[i, i]) + white[i] ** 2 for i in range(n))
        return float(-(total + n * mpmath.log(2 * mpmath.pi)) / 2)


def precise_conditional(model, delta, y):
    """The mean and variance at each NaN in a regular series without noise, at 80 digits."""
    with mpmath.workdps(80):
        terms, seen = _residues(model), np.flatnonzero(~np.isnan(y)).tolist()
        gamma = [sum(w * mpmath.exp(z * k * delta) for z, w in terms).real for k in range(len(y))]
        inverse = mpmath.matrix([[gamma[abs(i - j)] for j in seen] for i in seen]) ** -1
        centred, moments = mpmath.matrix((y[seen] - model.mean).tolist()), []
        for i in np.flatnonzero(np.isnan(y)):
            link = mpmath.matrix([gamma[abs(i - j)] for j in seen])
            gain = link.T * inverse
            moments.append([float(model.mean) + (gain * centred)[0], gamma[0] - (gain * link)[0]])
        return np.array(moments, dtype=float).T


def autocovariance(model, lag):
    p, q = model.order
    matrix = np.eye(p, k=1)
    matrix[-1] = -model.alpha[::-1]
    last = np.eye(p)[-1]
    stationary = scipy.linalg.solve_continuous_lyapunov(matrix, -np.outer(last, last))
    b = np.concatenate([[1.0], model.beta, np.zeros(p - q - 1)])
    unique, where = np.unique(np.abs(lag), return_inverse=True)
    values = scipy.linalg.expm(matrix * unique[:, None, None]) @ stationary @ b @ b
    return model.sigma2 * values[where].reshape(np.shape(lag))


def covariance(model, times, yerr=None):
    extra = model.noise + (np.zeros(len(times)) if yerr is None else yerr**2)
    return autocovariance(model, times[:, None] - times) + np.diag(extra)


def dense_log_density(model, times, y, yerr=None):
    seen = ~np.isnan(y)
    matrix = covariance(model, times[seen], None if yerr is None else yerr[seen])
    factor = scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(matrix))
    return scipy.stats.multivariate_normal(np.full(seen.sum(), model.mean), factor).logpdf(y[seen])


def spectrum(model, omega):
    z = 1j * np.asarray(omega)
    ratio = np.polyval([*model.beta[::-1], 1.0], z) / np.polyval([1.0, *model.alpha], z)
    return model.sigma2 / (2 * np.pi) * np.abs(ratio) ** 2


def truncated_spectrum(model, omega, delta, K):
    grid = np.asarray(omega)[..., None] + 2 * np.pi / delta * np.arange(-K, K + 1)
    return spectrum(model, grid).sum(axis=-1) + model.noise * delta / (2 * np.pi)


def expected_periodogram(model, n, delta):
    """The FFT form of Sykulski et al. (2019), at k = 1 ... (n - 1) // 2."""
    lags = np.arange(n)
    tapered = autocovariance(model, lags * delta) * (1 - lags / n)
    total = 2 * np.fft.fft(tapered).real - tapered[0] + model.noise
    return delta / (2 * np.pi) * total[1 : (n + 1) // 2]


def dense_regression(covariance, columns, y, prior_mean, prior_covariance):
    """Generalised least squares with a normal prior: the coefficients' mean and covariance, and the
    log-density of y with them integrated out."""
    factor, root = np.linalg.cholesky(covariance), np.linalg.cholesky(prior_covariance)
    white = scipy.linalg.solve_triangular(factor, np.column_stack([columns, y]), lower=True)
    rows = np.vstack([white, np.linalg.solve(root, np.c_[np.eye(len(root)), prior_mean])])
    triangle = np.linalg.qr(rows, mode="r")
    axes = np.linalg.inv(triangle[:-1, :-1])
    logs = sum(np.log(np.abs(np.diag(x))).sum() for x in (factor, root, triangle[:-1, :-1]))
    log_density = -logs - (triangle[-1, -1] ** 2 + len(y) * np.log(2 * np.pi)) / 2
    return axes @ triangle[:-1, -1], axes @ axes.T, log_density


def band_covariance(model, times, band, others=None, other_band=None):
    """Between the processes of several bands, without noise, from the roots: those of one band's
    alpha must be distinct."""
    each = model.marginals
    signs = np.sign(getattr(model, "gain", 1))
    correlation = getattr(model, "correlation", np.outer(signs, signs))
    others, other_band = (times, band) if others is None else (others, other_band)

    def transfer(b, z):
        return np.sqrt(each.sigma2[b]) * np.polyval([*each.beta[b][::-1], 1.0], z)

    def later_with_earlier(b, c, lag):
        z, alpha = np.roots([1, *each.alpha[b]]), [1, *each.alpha[b]]
        weights = transfer(b, z) * transfer(c, -z) / np.polyval(np.polyder(alpha), z)
        weights = weights / np.polyval([1, *each.alpha[c]], -z)
        return correlation[b, c] * (weights * np.exp(z * lag[..., None])).sum(axis=-1).real

    lags = (times - model.lag[band])[:, None] - (others - model.lag[other_band])
    matrix = np.zeros(lags.shape)
    for b in np.unique(band):
        for c in np.unique(other_band):
            lag = lags[cells := np.ix_(band == b, other_band == c)]
            forward, backward = (
                later_with_earlier(b, c, abs(lag)),
                later_with_earlier(c, b, abs(lag)),
            )
            matrix[cells] = np.where(lag >= 0, forward, backward)
    return matrix


def noisy_band_covariance(model, times, band, yerr):
    return band_covariance(model, times, band) + np.diag(model.noise[band] + yerr**2)


def band_log_density(model, times, band, y, yerr):
    times, band, y, yerr = (x[~np.isnan(y)] for x in (times, band, y, yerr))
    factor = np.linalg.cholesky(noisy_band_covariance(model, times, band, yerr))
    law = scipy.stats.multivariate_normal(
        model.mean[band], scipy.stats.Covariance.from_cholesky(factor)
    )
    return law.logpdf(y)


def band_values(rng, model, times, band, yerr):
    factor = np.linalg.cholesky(noisy_band_covariance(model, times, band, yerr))
    return model.mean[band] + factor @ rng.standard_normal(len(times))


def random_band_model(rng, coupling, count, p, q):
    rest = {"mean": rng.normal(size=count), "lag": rng.uniform(-4, 4, count)}
    each = [random_model(rng, p, q, low=0.2, high=3.0) for _ in range(count)]
    alpha, beta = (np.array([getattr(one, name) for one in each]) for name in ("alpha", "beta"))
    sigma2 = np.array([one.sigma2 / one.variance for one in each]) * rng.uniform(0.5, 2, count)
    rest["noise"] = rng.uniform(0, 0.05, count)
    if coupling == "shared":
        return jc.SharedCARMA(alpha[0], beta[0], sigma2[0], gain=rng.normal(size=count), **rest)
    correlation = np.corrcoef(rng.normal(size=(count, count + 1)))
    return jc.CorrelatedCARMA(alpha, beta, sigma2, correlation=correlation, **rest)
