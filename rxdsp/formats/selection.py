"""Taking the channels that the config names, in its order."""

from collections.abc import Sequence
from dataclasses import replace

from rxdsp.formats.names import channel_number
from rxdsp.formats.waveforms import FormatError, ScopeChannel, Wanted, Waveforms
from rxdsp.text import squashed


def select(waveforms: Waveforms, wanted: Wanted, key: str = "capture.channels") -> Waveforms:
    """A file of one channel is left alone: the choice is then among the files of its group."""
    if not wanted.names or len(waveforms.names) == 1:
        return waveforms
    places = positions(waveforms.names, wanted, key)

    def read(segment: int) -> list[ScopeChannel]:
        channels = waveforms.read(segment)
        return [channels[place] for place in places]

    return replace(waveforms, names=[waveforms.names[place] for place in places], read=read)


def positions(names: Sequence[str], wanted: Wanted, key: str = "capture.channels") -> list[int]:
    """A number is the scope's channel number where the file has that channel, and otherwise counts from 1."""
    numbers = [channel_number(name) for name in names]
    asked = {channel_number(str(name)) for name in wanted.names} - {None}
    if None in numbers and not asked <= set(numbers):
        numbers = list(range(1, len(names) + 1))
    places = []
    for name in map(str, wanted.names):
        found = [place for place, known in enumerate(names) if squashed(known) == squashed(name)]
        found = found or [
            place for place, number in enumerate(numbers) if number is not None and number == channel_number(name)
        ]
        if not found:
            raise FormatError(f"{key} names {name}, but it holds {', '.join(names)}. Correct the key")
        places.append(found[0])
    return places
