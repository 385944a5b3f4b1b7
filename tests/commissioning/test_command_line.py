"""What holds for every subcommand."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.support.process import COMMAND


def test_a_misspelt_command_gets_the_nearest(cli):
    result = cli("chek")
    assert result.exit_code == 2 and "Did you mean 'check'?" in result.output


def test_no_summary_is_cut_short_in_the_help(cli):
    commands = cli("--help").output.partition("Commands:")[2]
    assert "decode" in commands and "..." not in commands


def run_into(output, *arguments, **options):
    done = subprocess.run(
        [*COMMAND, *arguments], stdout=output, stderr=subprocess.PIPE, timeout=60, **options
    )
    return done.returncode, done.stderr.decode()


def test_a_full_disk_behind_the_output_is_named():
    with Path("/dev/full").open("wb") as full:
        code, errors = run_into(full, "decode", "$BB,REQ,1*77")
    assert (code, errors) == (1, "Error: [Errno 28] No space left on device\n")


def test_a_reader_that_has_gone_ends_it_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as pipe:
        assert run_into(pipe, "decode", "$BB,REQ,1*77") == (1, "")


def test_a_closed_input_is_an_empty_one():
    code, errors = run_into(None, "decode", preexec_fn=lambda: os.close(0))
    assert code == 2 and "no frame" in errors


@pytest.mark.parametrize(
    ("output", "cause"), [("site.txt", "the site file itself"), ("tags.XLSX", "with .csv")]
)
def test_export_refuses_a_name_that_would_do_harm(cli, output, cause):
    site = Path("site.txt")
    site.write_text(text := '[opcua]\n[[line]]\nname = "a"\nport = "COM3"\n')
    result = cli("export", site, "--format", "csv", "--output", output)
    assert result.exit_code == 2 and cause in result.output
    assert [each.read_text() for each in Path().iterdir()] == [text]
