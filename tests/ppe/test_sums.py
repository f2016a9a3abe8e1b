"""Averages of very many captures, the bands that they are solved in, and the memory that takes."""

import re
import threading
import tracemalloc

import numpy as np
import pytest

import rxdsp
from rxdsp.errors import ConfigError
from rxdsp.monitor.average import Cumulative
from rxdsp.monitor.averager import Averager
from rxdsp.monitor.capture_sums import CaptureSums
from rxdsp.monitor.evidence import MAX_SEGMENTS, Segment, thinned
from rxdsp.monitor.solve_again import solve_again
from rxdsp.ppe.model.propagation.traffic import traffic_grid
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.statistics.base import Totals
from rxdsp.ppe.statistics.folded import FoldedSums
from rxdsp.ppe.statistics.memory import LEAST_GB, ColumnCache, matrix_gb, needed_gb, search_gb
from rxdsp.ppe.statistics.streamed import StreamedSums
from rxdsp.receiver.references import pattern_of
from rxdsp.sim.source import open_bench, simulate
from tests.links import config_in, parts, through_stages

SMALL = ("simulation.captures=1", "simulation.pattern_symbols=2048", "simulation.samples=100000", "ppe.step_km=4")
PATHS = {"folded": "ppe.memory_gb=3", "blocks": "ppe.memory_gb=1e-6"}


def one_capture(config):
    return CaptureSums.from_packet(through_stages(config, simulate(config).captures[0])).sums


@pytest.mark.parametrize("path", PATHS)
def test_a_capture_counts_in_full_after_a_million_others(tmp_path, path):
    """Single precision would round each of the last hundred by up to 6 %, and always the same way."""
    million = one = one_capture(config_in(tmp_path, *SMALL, PATHS[path]))
    for _ in range(20):
        million += million
    average = Cumulative(1, (million,), 1 << 20)
    for _ in range(100):
        average = average.plus(one)
    for name, array in average.total().arrays().items():
        own = one.arrays()[name]
        np.testing.assert_allclose(array - million.arrays()[name], 100 * own, rtol=1e-6, atol=1e-9 * abs(own).max())


def test_the_evidence_stays_small_and_holds_every_capture():
    values, evidence = np.random.default_rng(3).uniform(1, 2, (20_000, 5)).astype(np.float32), ()
    for counts in values:
        evidence = thinned((*evidence, Segment(FoldedSums(Totals(*[1.0] * 9), np.zeros(1), counts))))
    sizes = [segment.sums.captures for segment in evidence]
    assert (len(sizes), sum(sizes), sizes[-1]) == (MAX_SEGMENTS, len(values), 1)
    ages = np.cumsum(sizes[::-1])
    assert np.max(ages[1:] / ages[:-1]) < 6
    sums = np.sum([segment.sums.counts for segment in evidence], axis=0, dtype=float)
    np.testing.assert_allclose(sums, values.sum(axis=0, dtype=float), rtol=3e-7)


@pytest.mark.parametrize("path", PATHS)
def test_the_response_is_given_at_the_frequencies_where_it_was_measured(tmp_path, path):
    """A band is a whole number of FFT bins, which for a short pattern or block is well under 1/64 of the range."""
    config = config_in(tmp_path, *SMALL, "simulation.pattern_symbols=1040", PATHS[path])
    f_ghz = np.array(rxdsp.estimate(config, simulate(config).captures).calibration["response"]["f_ghz"])
    setup = Setup(config, None)
    symbols = 1040 if path == "folded" else traffic_grid(setup.layout(), setup.spectrum())[0].symbols
    bins = np.diff(f_ghz) / (96 / symbols)
    assert bins == pytest.approx(np.round(bins[0]), abs=1e-6)


def test_the_memory_limit_holds_with_moved_amplifiers_and_a_fault(tmp_path):
    """Tracing misses the allocator's gaps, so it must leave room for them."""
    link = ("simulation.pattern_symbols=16384", "simulation.captures=4", "ppe.step_km=0.7")
    link += ("simulation.losses=[{z_km=56.3, loss_db=1.5, appears_after=2}]",)
    captures = simulate(config_in(tmp_path, *link)).captures
    link += ("link.spans.0.length_km=38", "link.spans.1.length_km=46")
    limit_gb = needed_gb(16384, layout := Setup(config_in(tmp_path, *link), None).layout())
    config = config_in(tmp_path, *link, f"ppe.memory_gb={limit_gb!r}")
    packets, averager = [through_stages(config, capture) for capture in captures], Averager(config)
    rxdsp.estimate(small := config_in(tmp_path, *SMALL, "signal.reference=other.npy"), simulate(small).captures)
    tracemalloc.start()  # The kernels are loaded by now.
    try:
        for packet in packets:
            solver = threading.Thread(target=averager.analyse, args=(averager.snapshot(), False))
            solver.start()
            averager.add(packet)
            solver.join()
        profile = averager.analyse(averager.snapshot(), True)
        peak_gb = tracemalloc.get_traced_memory()[1] / 1e9
    finally:
        tracemalloc.stop()
    assert len(averager.faults()) == 1 and np.min(abs(profile.edges_km - 44)) < 0.1
    assert matrix_gb(16384, layout) < peak_gb < limit_gb - LEAST_GB / 2
    with pytest.raises(ConfigError, match=r"needs .* GB at this step"):
        solve_again(averager.state(), config, config_in(tmp_path, *link, f"ppe.memory_gb={limit_gb / 8}"))


@pytest.mark.slow
def test_the_memory_limit_holds_while_parts_are_searched_and_gauged(tmp_path):
    link = ("simulation.pattern_symbols=4096", "simulation.samples=100000", "simulation.step_km=1", "ppe.step_km=4")
    link += ("simulation.pdl=[{z_km=13, pdl_db=3}]", "simulation.captures=3")
    captures, layout = simulate(config_in(tmp_path, *link)).captures, Setup(config_in(tmp_path, *link), None).layout()
    least_gb, peaks_gb = needed_gb(4096, layout), []
    for limit_gb, count in ((least_gb + search_gb(4096, layout), 1), (least_gb, 0)):
        averager = Averager(config := config_in(tmp_path, *link, f"ppe.memory_gb={limit_gb!r}"))
        for capture in captures:
            averager.add(through_stages(config, capture))
        averager.analyse(averager.snapshot(), True)  # loads the kernels
        averager = Averager(config, averager.state())
        tracemalloc.start()
        try:
            profile = averager.analyse(averager.snapshot(), True)
            peaks_gb.append(tracemalloc.get_traced_memory()[1] / 1e9)
        finally:
            tracemalloc.stop()
        assert peaks_gb[-1] < limit_gb - LEAST_GB + 0.01 and len(parts(profile)) == count
        assert any("neither modelled nor listed" in warning for warning in profile.warnings) != bool(count)
    assert peaks_gb[0] > 1.5 * peaks_gb[1]


@pytest.mark.parametrize("limit_gb", [0.05, 1e-6])
def test_a_pattern_that_is_too_long_for_the_memory_says_what_it_loses(tmp_path, limit_gb):
    config = config_in(tmp_path, *SMALL, f"ppe.memory_gb={limit_gb}")
    (warning,) = rxdsp.estimate(config, simulate(config).captures).warnings
    assert "It is not folded, which is far slower" in warning
    assert isinstance(one_capture(config), StreamedSums)
    advised = re.search(r"ppe.memory_gb = [\d.]*\d", warning)[0].replace(" ", "")
    roomy = config_in(tmp_path, *SMALL, advised)
    assert rxdsp.estimate(roomy, simulate(roomy).captures).warnings == []


def test_cells_that_fit_no_path_are_refused_with_the_size_that_they_need(tmp_path):
    fine = ("simulation.pattern_symbols=65536", "ppe.step_km=0.084", "ppe.regularisation=tikhonov")
    open_bench(config := config_in(tmp_path, *SMALL, *fine))  # draws the pattern
    setup = Setup(config, pattern_of(config.signal))
    assert setup.folds and 3 < needed_gb(65536, setup.layout()) < config.ppe.limit_gb
    with pytest.raises(ConfigError, match=r"1000 cells need 4\.\d GB, and ppe.memory_gb is 3\."):
        Averager(config_in(tmp_path, *SMALL, *fine, "ppe.memory_gb=3"))


def test_a_matrix_in_use_is_not_joined_by_another_where_only_one_fits():
    cache, events, entered, leave = ColumnCache(), [], threading.Event(), threading.Event()

    def hold(_):
        entered.set()
        leave.wait()
        events.append("returned")

    holder = threading.Thread(target=cache.use, args=("first", events.append, 1, hold))
    holder.start()
    entered.wait()
    threading.Timer(0.1, leave.set).start()
    cache.use("second", events.append, 1, id)
    assert events == ["first", "returned", "second"]
