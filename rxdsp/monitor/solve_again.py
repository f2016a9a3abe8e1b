"""A stored average solved with other settings, without its captures or its pattern file."""

from dataclasses import replace

from rxdsp.config import Config
from rxdsp.errors import ConfigError
from rxdsp.monitor import stored
from rxdsp.monitor.analyser import Analyser
from rxdsp.monitor.schema import StoredCells
from rxdsp.monitor.state import Frame
from rxdsp.packet import Packet
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.statistics.base import Sums
from rxdsp.profile import Profile


def solve_again(packet: Packet, then: Config, now: Config) -> Profile:
    """With any [ppe] and corrected spans, as far as its sums allow."""
    state, identity = stored.unpack(packet, now.watch)
    reference = stored.reference_in(packet, now.signal, repeats=not identity.blocks)  # It is too late to fold.
    if state.frame is None or not state.average.count:
        raise ConfigError("This run holds no average: it used no capture, or its config lists no spans.")
    if fixed := [name for name in ("signal", "receiver", "watch") if getattr(then, name) != getattr(now, name)]:
        raise ConfigError(f"[{fixed[0]}] acts on the captures themselves. Only ppe and link keys can change here.")
    if len({(one.link.precompensation_ps_nm, one.capture.dispersion_removed_ps_nm) for one in (then, now)}) > 1:
        raise ConfigError("Dispersion that was removed or pre-compensated acts on the captures. Run them again.")
    if then.capture.holds_symbols != now.capture.holds_symbols:
        raise ConfigError("capture.kind acts on the captures themselves. Only ppe and link keys can change here.")
    if not now.link.spans:
        raise ConfigError("There is no profile without link.spans.")
    if then.link.spans != now.link.spans:
        state = replace(state, frame=replace(state.frame, survey=None))
    assert state.frame is not None
    now, notes = (now, []) if identity.blocks else Setup(now, reference).room_for_stored_sum()
    analyser = Analyser(Setup(now, reference), Setup(then, reference))
    if identity.blocks:
        _check_reach(analyser, replace(state.frame, survey=None), state.average.total(), identity.blocks)
    profile = analyser.analyse(state)
    return replace(profile, warnings=profile.warnings + notes)


def _check_reach(analyser: Analyser, frame: Frame, sums: Sums, summed: StoredCells) -> None:
    """Raises ConfigError for what normal equations that were `summed` on those cells cannot give."""
    estimator = analyser.estimator(frame, sums)
    if estimator.settings.method != "correlation" and estimator.is_augmented != summed.augmented:
        raise ConfigError("This run's traffic was summed for another ppe.method. Run the captures again.")
    if not estimator.statistic.has_field(sums) and estimator.quick(sums, analyser.layout(frame)).has_fixed_cells:
        raise ConfigError(
            f"This run kept no sample of its traffic, so it holds statistics only for its own cells "
            f"({summed.cells_per_span} in the spans). Choose a step that merges whole cells, or run the captures again."
        )
