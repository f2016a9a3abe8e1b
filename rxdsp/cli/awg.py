"""rxdsp awg"""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from rxdsp.cli import Overrides
from rxdsp.errors import ConfigError


def command(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG", help="A config with an [awg] table.")],
    send: Annotated[bool, typer.Option("--upload/--no-upload", help="Without it, nothing connects.")] = True,
    save: Annotated[Path | None, typer.Option(help="Also write the DAC's codes to this .npy or .mat file.")] = None,
    overrides: Overrides = None,
) -> None:
    """Play the reference on the AWG. A reference file that does not exist yet is drawn and saved."""
    from rxdsp.config import load_config
    from rxdsp.formats.reference_files import file_to_write
    from rxdsp.instruments.awg import identify, make_pattern, save_array, upload
    from rxdsp.instruments.visa import Connection, InstrumentError

    config = load_config(config_path, overrides or ())
    settings = config.awg
    if settings is None or not (settings.address if send else settings.model):
        raise ConfigError("Give the config an [awg] table with its address, or with its model and use --no-upload.")
    if save and save.resolve() in [path.resolve() for path in config.signal.reference_paths]:
        raise ConfigError("--save names the reference, which holds symbols. Choose another file.")
    try:
        with ExitStack() as stack:
            link = None
            if send and settings.address:
                link = stack.enter_context(
                    closing(Connection(settings.address, settings.visa_library, settings.timeout_s))
                )
            pattern = make_pattern(config, settings, identify(link, settings) if link else str(settings.model))
            if pattern.is_new and not config.signal.blind:  # first, so that nothing plays that has no reference
                reference = file_to_write(config.signal)
                save_array(reference, config.signal.reference_variable or "symbols", pattern.symbols)
                print(f"Saved the reference {reference}")
            if save:
                save_array(save, "waveform", pattern.codes)
            if link:
                upload(link, pattern, settings)
    except InstrumentError as error:
        raise InstrumentError(f"{error}. Check awg.address and that the AWG's software runs, then try again.") from None
    fit = pattern.fit
    print(
        f"{'Playing on' if send else 'Fitted to'} the {pattern.model}: {fit.symbols:,} symbols x {fit.repeats}, "
        f"{fit.samples:,} samples at {fit.rate_hz / 1e9:.9g} GSa/s"
    )
