import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest

from dyadlink.simulation import Coupling, Dyad

SOURCES = pytest.mark.parametrize("kind", ["voice", "brain"])


def source(kind, seed=1, person=0):
    return getattr(Dyad(seed, coupling=Coupling((4, 8), period_s=3)), kind)(person)


def in_another_process(code, stdin=b""):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, input=stdin, capture_output=True, check=True).stdout


@SOURCES
@pytest.mark.parametrize("start_s", [0, 36_025])
def test_samples_do_not_depend_on_the_cuts_the_order_or_the_thread(kind, start_s):
    reader = source(kind)
    start = int(start_s * reader.sfreq)
    stop = int((start_s + 12) * reader.sfreq)
    rng = np.random.default_rng(0)
    spans = list(pairwise([start, start, *np.sort(rng.integers(start, stop, 40)), stop]))
    order = rng.permutation(len(spans))
    with ThreadPoolExecutor(3) as pool:
        pieces = list(pool.map(lambda i: reader.read(*spans[i]), order))
    joined = np.hstack([pieces[i] for i in np.argsort(order)])
    assert joined.dtype == np.float32
    np.testing.assert_array_equal(joined, source(kind).read(start, stop))


def test_another_process_renders_the_same_bytes():
    dyad = Dyad(2, coupling=Coupling((9, 12)))
    rendered = in_another_process(
        "import pickle, sys\n"
        "dyad = pickle.load(sys.stdin.buffer)\n"
        "sys.stdout.buffer.write(dyad.voice(0).read(0, 48000).tobytes())\n"
        "sys.stdout.buffer.write(dyad.brain(1, 500, 27).read(0, 1500).tobytes())",
        pickle.dumps(dyad),
    )
    voice = dyad.voice(0).read(0, 48000)
    brain = dyad.brain(1, 500, 27).read(0, 1500)
    assert rendered == voice.tobytes() + brain.tobytes()


def test_a_voice_imports_nothing_but_numpy():
    imported = in_another_process(
        "import sys\n"
        "before = set(sys.modules)\n"
        "from dyadlink.simulation import Dyad\n"
        "Dyad().voice(0).read(0, 48000)\n"
        "new = [n for n in set(sys.modules) - before if hasattr(sys.modules[n], '__path__')]\n"
        "print(*{n.partition('.')[0] for n in new} - sys.stdlib_module_names)"
    )
    assert set(imported.split()) == {b"dyadlink", b"numpy"}


@SOURCES
def test_other_seeds_and_people_are_unrelated(kind):
    readers = [source(kind), source(kind, seed=2), source(kind, person=1)]
    # The first 3 s, before the coupling comes on.
    data = [np.diff(reader.read(0, int(3 * reader.sfreq))).ravel() for reader in readers]
    assert abs(np.corrcoef(data)[0, 1:]).max() < 0.1


@SOURCES
def test_writing_to_what_was_read_changes_no_later_read(kind):
    reader = source(kind)
    reader.read(0, 10)[:] = 0
    assert reader.read(0, 10).all()


@SOURCES
def test_memory_does_not_grow_with_time(kind):
    reader = source(kind)
    sizes = []
    tracemalloc.start()
    try:
        for hours in (range(5), range(5, 20)):
            for hour in hours:
                start = int(hour * 3600 * reader.sfreq)
                reader.read(start, start + int(reader.sfreq))
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 500_000


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: Dyad(-1), "seed"),
        (lambda: Dyad(n_people=0), "n_people"),
        (lambda: Dyad(n_people=17), "n_people"),
        (lambda: Dyad(response=np.nan), "response"),
        (lambda: Dyad(suppression=1.5), "suppression"),
        (lambda: Dyad().voice(2), "person"),
        (lambda: Dyad().voice(0, 100), "sfreq"),
        (lambda: Dyad().brain(-1), "person"),
        (lambda: Dyad().brain(0, 63), "sfreq"),
        (lambda: Dyad().brain(0, n_channels=1025), "n_channels"),
        (lambda: Dyad(coupling=Coupling((30, 40))).brain(0, 64), "at least 89 Hz"),
        (lambda: Dyad().voice(0).read(-1, 10), "start"),
        (lambda: Dyad().voice(0).read(10, 9), "start"),
        (lambda: Dyad().voice(0).read(0, 1.5), "integers"),
        (lambda: Dyad().turns(0, np.inf), "stop_s"),
        (lambda: Dyad().envelope(0, [np.nan]), "times_s"),
        (lambda: Coupling((8, 4)), "band_hz"),
        (lambda: Coupling((4, 8), strength=-1), "strength"),
        (lambda: Coupling((4, 8), period_s=0), "period_s"),
    ],
)
def test_a_bad_argument_is_refused_by_name(call, named):
    with pytest.raises(ValueError, match=named):
        call()
