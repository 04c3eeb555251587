"""A random stream for each run: Doty-Humphrey's SFC64, as in NumPy, but inside the kernel."""

import math

import numpy as np
from numpy.typing import NDArray

from mesolve._linalg.jit import inline
from mesolve._models.draws import GEOMETRIC, POISSON, UNIFORM
from mesolve._models.laws import rise, support
from mesolve._support.arrays import Floats

Words = NDArray[np.uint64]  # a stream is four of them, and a key three


def key_of(seed: int) -> Words:
    return np.random.SeedSequence(seed).generate_state(3, np.uint64).astype(np.uint64)


def generator_of(seed: int, run: int) -> np.random.Generator:
    """A run's stream, for runs so long that they can afford to be seeded in Python."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(run,))))


def stream_of(generator: np.random.Generator) -> Words:
    """Hand a stream over to a kernel, which goes on where NumPy stopped."""
    return np.array(generator.bit_generator.state["state"]["state"])


@inline
def bits(stream: Words) -> np.uint64:
    a, b, c, counter = stream[0], stream[1], stream[2], stream[3]
    word: np.uint64 = a + b + counter
    stream[0] = b ^ (b >> np.uint64(11))
    stream[1] = c + (c << np.uint64(3))
    stream[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    stream[3] = counter + np.uint64(1)
    return word


@inline
def begin(stream: Words, key: Words, run: int) -> None:
    """Start a run's stream. A step is invertible and counted, so no two streams overlap."""
    stream[0], stream[1], stream[3] = key[0], key[1], 1
    stream[2] = key[2] + np.uint64(run) * np.uint64(0x9E3779B97F4A7C15)
    for _ in range(18):
        bits(stream)


@inline
def _fraction(word: np.uint64) -> float:
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@inline
def uniform(stream: Words) -> float:
    """In [0, 1). Its product with a normal number is below that number, also after rounding."""
    return _fraction(bits(stream))


@inline
def choose(stream: Words, sums: Floats, total: float) -> int:
    """An index, in proportion to the steps of the running ``sums``, which end at ``total``."""
    point, index = uniform(stream) * total, 0
    for i in range(len(sums) - 1):
        index += sums[i] <= point  # unlike a search, counting has no branch to mispredict
    return index


def _ziggurat(tail: float = 7.69711747013105) -> Floats:
    """The widths of 256 layers of equal area that cover exp(-x), from the base up, and then 0."""
    widths, area = [tail + 1, tail], (tail + 1) * math.exp(-tail)
    while len(widths) < 256:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTH = _ziggurat()
_HEIGHT = np.exp(-_WIDTH)


@inline
def exponential(stream: Words) -> float:
    """Of mean 1, by Marsaglia and Tsang's ziggurat: 98% of draws need one word and no exp."""
    passed = 0.0
    while True:
        word = bits(stream)
        layer = word & np.uint64(255)
        above = layer + np.uint64(1)
        x: float = _fraction(word) * _WIDTH[layer]
        if x < _WIDTH[above]:
            return passed + x
        if layer == 0:
            passed += _WIDTH[1]  # the tail is the same distribution, shifted
        elif _HEIGHT[layer] + uniform(stream) * (_HEIGHT[above] - _HEIGHT[layer]) < math.exp(-x):
            return passed + x


@inline
def drawn(stream: Words, law: int, a: float, b: float) -> float:
    """The size of a jump, for valid arguments."""
    low, mode, high = support(law, a, b)
    if low == high:
        return low
    if law == UNIFORM:
        return low + float(np.floor(uniform(stream) * (high - low + 1)))
    if law == GEOMETRIC:
        return float(np.floor(exponential(stream) / math.log1p(1 / a)))
    # Search outwards from the mode. Beside its probability, all sum to no more than this.
    total = math.sqrt(1 + 12 * (a if law == POISSON else a * b * (1 - b)))
    while True:
        point, below, above, down, up = uniform(stream) * total - 1, mode, mode, 1.0, 1.0
        while point >= 0 and up + down > 1e-18:
            up, above = up * rise(law, a, b, above) if above < high else 0.0, above + 1
            if point < up:
                return above
            down, below = down / rise(law, a, b, below - 1) if below > low else 0.0, below - 1
            if point < up + down:
                return below
            point -= up + down
        if point < 0:
            return mode
