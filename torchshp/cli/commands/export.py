"""`torchshp export`: the emulator as a file that needs no Python."""

from argparse import Namespace
from pathlib import Path

from torchshp.alerts import UserError
from torchshp.cli.keeping import keep_unless_export
from torchshp.cli.messages import say, say_if_noisy_is_idle, say_some
from torchshp.exporting.writing import contents_of
from torchshp.files import write_atomically
from torchshp.report.record import Record


def run(options: Namespace) -> None:
    record = Record.load(options.model)
    say_some(record.distrust(record.members([])))
    if record.traits.has_noise and not options.noisy:
        say("The standard deviation is that of the mean of many runs. For one run, give --noisy.")
    say_if_noisy_is_idle(record, options)
    try:
        contents, distance = contents_of(record.model, Path(options.out), options.draws, options.noisy)
    except ImportError as error:
        raise UserError(str(error)) from error
    for file, content in contents.items():
        keep_unless_export(str(file))
        write_atomically(file, content)
        say(f"Wrote {file}, of {len(content) / 1e3:,.0f} kB.")
    if options.draws:
        say(f"At 256 points it is at most {distance:.2g} standard deviations from the full model.")
