"""Closed forms and short recursions for particular models."""

import mpmath
import numpy as np

from validation.audit.oracles.laws import table


def microtubule(grow, shrink, catastrophe, rescue, renucleate):
    """The steady law of bounded growth. Balance across each cut makes it geometric."""
    gap = (catastrophe - grow * rescue / shrink) / (grow + catastrophe)
    length = np.arange(int(50 / gap))
    growing = np.exp(length * np.log1p(-gap))
    shrinking = np.r_[(grow + catastrophe) / (rescue + renucleate), growing[:-1] * grow / shrink]
    states = {"L": np.tile(length, 2), "s": np.repeat([0, 1], len(length))}
    return table(np.r_[growing, shrinking], **states)


def outbreak(susceptible, infected, contact):
    """The mean duration and final law of an SIR epidemic, event by event. Recovery has rate 1."""
    # live[j] is the probability of first + j infections among the events so far.
    live, first, duration, final = np.ones(1), 0, 0.0, {}
    for events in range(2 * susceptible + infected):
        cases = first + np.arange(len(live))
        ill, pressure = infected + 2 * cases - events, contact * (susceptible - cases)
        recover = live / (1 + pressure)
        duration += np.sum(recover / ill)
        live = np.append(recover, 0)
        live[1:] += recover * pressure
        if ill[0] == 1:
            final[susceptible - first], live[0] = live[0], 0
        kept = np.flatnonzero(live > 1e-26)
        if not len(kept):
            break
        live, first = live[kept[0] : kept[-1] + 1], first + kept[0]
    return float(duration), table(list(final.values()), S=list(final), I=[0] * len(final))


def progeny(birth, founders):
    """The law of all deaths in a subcritical branching process, by the ballot theorem."""
    pair = birth / (1 + birth) ** 2
    n = founders + np.arange(int((60 + 4 * founders) / -np.log(4 * pair)))
    m = n[:-1]
    ratios = pair * (2 * m - founders) * (2 * m - founders + 1) / ((m + 1) * (m - founders + 1))
    return table(np.cumprod(np.r_[1, ratios]), I=0 * n, R=n)


@mpmath.workdps(40)
def branching_curves(birth, death, founders, time):
    """Logarithms of the curves of the time to extinction (Kendall)."""
    b, d, t = map(mpmath.mpf, (birth, death, time))
    growth = mpmath.exp((b - d) * t)
    span = t if b == d else mpmath.expm1((b - d) * t) / (b - d)
    alive = growth / (1 + b * span)
    log_dead = mpmath.log1p(-alive)
    density = founders * d * growth / (1 + b * span) ** 2
    return {
        "cdf": float(founders * log_dead),
        "sf": float(mpmath.log(-mpmath.expm1(founders * log_dead))),
        "pdf": float(mpmath.log(density) + (founders - 1) * log_dead),
    }


@mpmath.workdps(40)
def erlang_curves(steps, rate, time):
    x = mpmath.mpf(rate) * time
    return {
        "cdf": float(mpmath.log(mpmath.gammainc(steps, 0, x, regularized=True))),
        "sf": float(mpmath.log(mpmath.gammainc(steps, x, mpmath.inf, regularized=True))),
        "pdf": float(mpmath.log(rate) + (steps - 1) * mpmath.log(x) - x - mpmath.loggamma(steps)),
    }


def bursts(single, burst, size, top):
    """The steady weights with arrivals singly and in bursts, and loss at rate 1 each."""
    p = np.ones(top)
    for n in range(1, top):
        p[n] = (single * p[n - 1] + burst * p[max(n - size, 0) : n].sum()) / n
    return p


def rectangle(axes):
    """The mean time in each inner state of a walk that ends on a rectangle's edge, by sine series.

    Each of the two axes is (up, down, width, start).
    """
    modes, rates = [], []
    for up, down, width, start in axes:
        k = np.arange(1, width)
        sines = np.sin(np.pi * (np.outer(k, k) % (2 * width)) / width)
        tilt = np.exp((k - start) * np.log1p((up - down) / down) / 2)
        modes.append(2 / width * tilt[:, None] * sines * sines[start - 1])
        least = ((up - down) / (up**0.5 + down**0.5)) ** 2
        rates.append(least + 4 * (up * down) ** 0.5 * np.sin(np.pi * k / (2 * width)) ** 2)
    return modes[0] @ (1 / np.add.outer(*rates)) @ modes[1].T
