"""One turn of a sweep: new courses for sources that do not overlap, and new priors for them."""

from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, inner_kernel
from nora.core.compute.lanes import LANES, turn_in, turn_out
from nora.estimators.cells.components import TracePrior
from nora.estimators.cells.formulas import quiet_variance, shot_noise_weight
from nora.estimators.cells.tracing import chain
from nora.estimators.cells.tracing.chain import RISES
from nora.estimators.cells.tracing.courses import BASELINE_DECAYS

_DAMPING = 0.5
_WANDER_EVIDENCE = 1.5
_DECAY_SPREAD = 0.35  # of a decay's logarithm, about the usual one
_GAUSSIAN_SWEEPS = 2
_PRIOR_KICKS = 1.0  # of each kind, added to those that are seen
# Two more terms: the information about the persistence, and the standard error of a lone kick.
_KNOWN, _ERROR = chain.TERMS, chain.TERMS + 1

_quiet_variance = inner_kernel(quiet_variance)


@bare_kernel
def leftovers(
    pulls: Array,
    coupling: Array,
    starts: Array,
    others: Array,
    pairs: Array,
    means: Array,
    sources: Array,
    out: Array,
) -> None:
    """Set each row of `out` to the pull on a source once its neighbours have had their share."""
    for place in range(len(sources)):
        source, pull = sources[place], out[place]
        for t in range(len(pull)):
            pull[t] = pulls[source, t]
        # Four at a time, since waiting for the couplings to arrive from memory is most of the work.
        rest = starts[source + 1] - (starts[source + 1] - starts[source]) % 4
        for entry in range(starts[source], rest, 4):
            link, mean = pairs[entry:], others[entry:]
            a, b, c, d = coupling[link[0]], coupling[link[1]], coupling[link[2]], coupling[link[3]]
            e, f, g, h = means[mean[0]], means[mean[1]], means[mean[2]], means[mean[3]]
            for t in range(len(pull)):
                pull[t] -= a[t] * e[t] + b[t] * f[t] + c[t] * g[t] + d[t] * h[t]
        for entry in range(rest, starts[source + 1]):
            a, e = coupling[pairs[entry]], means[others[entry]]
            for t in range(len(pull)):
                pull[t] -= a[t] * e[t]


@bare_kernel
def fit_sources(
    is_last: bool,
    learn: bool,
    pulls: Array,
    coupling: Array,
    starts: Array,
    others: Array,
    pairs: Array,
    dynamics: Array,
    means: Array,
    variances: Array,
    slows: Array,
    kick_means: Array,
    kick_variances: Array,
    baseline_decays: Array,
    sources: Array,
    rows: Array,
    series: Array,
    filtered: Array,
    terms: Array,
    mixtures: Array,
    places: Array,
) -> None:
    """Fit `sources`, which are all pooled or all not. The arrays after them are scratch space.

    Only the last sweep stores the variances and baselines, which no other sweep reads.
    """
    frames, done = means.shape[1], 0
    chosen, in_courses, in_rows = places[0], places[1], places[2]
    while done < len(sources):
        count = 0
        while count < LANES and done < len(sources):
            source, one = sources[done], sources[done : done + 1]
            leftovers(pulls, coupling, starts, others, pairs, means, one, rows[1, count:])
            own, done = dynamics[source], done + 1
            information = _trust(
                own, means[source], coupling[source], rows[0, count], rows[1, count]
            )
            if information > 0:
                _set_terms(own, information, frames, baseline_decays[source], terms, count)
                if own.prior != TracePrior.POOLED and not _has_mixture(own):
                    for t in range(frames):
                        kick_variances[source, t] = own.kick_variance
                chosen[count], count = source, count + 1
        if count == 0:
            return
        for lane in range(LANES):
            # Spare lanes repeat the first source, and so write what it writes.
            model = lane if lane < count else 0
            in_courses[lane], in_rows[lane] = chosen[model] * frames, model * frames
            for term in range(len(terms)):
                terms[term, lane] = terms[term, model]
        turn_in(rows[0], in_rows, series[chain.PRECISION])
        turn_in(rows[1], in_rows, series[chain.PULL])
        is_pooled = dynamics[chosen[0]].prior == TracePrior.POOLED
        if is_pooled:
            chain.smooth_plainly(series, terms)
        else:
            turn_in(kick_means, in_courses, series[chain.KICK_MEAN])
            turn_in(kick_variances, in_courses, series[chain.KICK_VARIANCE])
            chain.smooth(series, terms, filtered)
        turn_out(series[chain.MEAN], means, in_courses)
        if is_last:
            turn_out(series[chain.VARIANCE], variances, in_courses)
        if is_last and not is_pooled:
            turn_out(series[chain.SLOW], slows, in_courses)
        if not learn:
            continue
        if is_pooled:
            for lane in range(count):
                _refit_kicks(dynamics[chosen[lane]], terms, lane)
            continue
        chain.persistence_information(series, terms, filtered, terms[_KNOWN:])
        for lane in range(count):
            _learn(dynamics[chosen[lane]], baseline_decays[chosen[lane] :], terms, lane)
        for lane in range(LANES):
            model = lane if lane < count else 0
            _set_mixture(dynamics[chosen[model]], terms[chain.PERSISTENCE, model], mixtures, lane)
        chain.match_kicks(series, mixtures)
        turn_out(series[chain.KICK_MEAN], kick_means, in_courses)
        turn_out(series[chain.KICK_VARIANCE], kick_variances, in_courses)
        for lane in range(count):
            if mixtures[chain.DAMPING, lane]:
                _count_kicks(dynamics[chosen[lane]].shares, mixtures, lane)


@inner_kernel
def _has_mixture(own: Any) -> bool:
    """Whether a trace has the sparse prior, and is past the Gaussian sweeps that start it."""
    has_mixture: bool = own.prior == TracePrior.SPARSE and own.age >= _GAUSSIAN_SWEEPS
    return has_mixture


@inner_kernel
def _trust(own: Any, mean: Array, coupling: Array, precision: Array, pull: Array) -> float:
    """Weight the evidence by the noise that the source's own light adds. Return its mean."""
    total, shot, excess = np.float32(0), np.float32(own.shot), np.float32(own.excess)
    for t in range(len(pull)):
        trust = shot_noise_weight(excess, shot, mean[t])
        precision[t], pull[t] = coupling[t] * trust, pull[t] * trust
        total += precision[t]
    return float(total) / len(pull)


@inner_kernel
def _set_terms(
    own: Any, information: float, frames: int, baseline_decays: float, terms: Array, lane: int
) -> None:
    a = np.exp(-1 / own.decay)
    fading = 1 - a * a
    noise = max(fading, 1 / frames) / information
    if own.kick_variance == 0:
        own.kick_variance = 10 * fading * noise
    doubt = own.kick_variance / fading + (0 if own.prior == TracePrior.POOLED else noise)
    lasting = baseline_decays * max(own.usual_decay, 3.0)
    terms[chain.PERSISTENCE, lane], terms[_ERROR, lane] = a, np.sqrt(noise)
    terms[chain.DRIFT, lane] = 1 / (information * lasting * lasting)
    terms[chain.FAST_DOUBT, lane], terms[chain.SLOW_DOUBT, lane] = doubt, 1e4 * doubt


@inner_kernel
def _refit_kicks(own: Any, terms: Array, lane: int) -> None:
    """Take a Fellner-Schall step toward the kicks' variance that has the most evidence."""
    a, error = terms[chain.PERSISTENCE, lane], terms[_ERROR, lane]
    change = terms[chain.SCORES, lane] / max(terms[chain.CURVATURES, lane], 1e-30)
    least = 0.01 * (1 - a * a) * error * error
    own.kick_variance = max(own.kick_variance * min(max(change, 0.3), 10.0), least)


@inner_kernel
def _learn(own: Any, baseline_decays: Array, terms: Array, lane: int) -> None:
    """Refit a source's dynamics, and the first of the `baseline_decays`."""
    term = terms[:, lane]
    a, is_sparse = term[chain.PERSISTENCE], own.prior == TracePrior.SPARSE
    own.age += 1
    if is_sparse and own.age > _GAUSSIAN_SWEEPS:
        change = term[chain.SLOW_SCORES] / max(
            _WANDER_EVIDENCE * term[chain.SLOW_CURVATURES], 1e-30
        )
        lasting = baseline_decays[0] / np.sqrt(min(max(change, 0.25), 16.0))
        baseline_decays[0] = min(max(lasting, BASELINE_DECAYS[0]), BASELINE_DECAYS[1])
    if is_sparse and own.age > 1:
        misfit = term[chain.MISFIT] / max(term[chain.SEEN], 1e-30)
        own.excess = max(own.excess * misfit**0.7, 1.0)
    if own.age % 2 == 0:
        by_decay, firmness = a / own.decay, 1 / (_DECAY_SPREAD * _DECAY_SPREAD)
        slope = term[chain.SLOPE] * by_decay - np.log(own.decay / own.usual_decay) * firmness
        step = slope / (term[_KNOWN] * by_decay * by_decay + firmness)
        own.decay = max(own.decay * np.exp(min(max(1.5 * step, -0.4), 0.4)), 0.2)
    if not is_sparse or own.age <= _GAUSSIAN_SWEEPS:
        _refit_kicks(own, terms, lane)
    if _has_mixture(own):
        own.unit = max(term[_ERROR], term[chain.TOP] / (2 * RISES[-1]))
        if own.shares[0] == 0:
            for kind in range(len(RISES)):
                own.shares[kind] = min(1 - a * a, 0.1) / len(RISES) if kind else 1.0


@inner_kernel
def _set_mixture(own: Any, a: float, mixtures: Array, lane: int) -> None:
    """A source whose kicks are still Gaussian gets a harmless mixture, and takes no step."""
    is_mixed = _has_mixture(own)
    mixtures[chain.UNIT, lane] = own.unit if is_mixed else 0.0
    mixtures[chain.DAMPING, lane] = _DAMPING if is_mixed else 0.0
    mixtures[chain.QUIET_VARIANCE, lane] = _quiet_variance(1 - a * a)
    for kind in range(len(RISES)):
        mixtures[chain.SHARES + kind, lane] = own.shares[kind] if is_mixed else 1.0


@inner_kernel
def _count_kicks(shares: Array, mixtures: Array, lane: int) -> None:
    total = 0.0
    for kind in range(len(RISES)):
        shares[kind] = mixtures[chain.COUNTS + kind, lane] + _PRIOR_KICKS
        total += shares[kind]
    for kind in range(len(RISES)):
        shares[kind] /= total
