"""Site and mapping files for tests, and what the loader says about them."""

import pytest
from click.testing import CliRunner

from gateway.config.load import load_site
from gateway.config.problems import ConfigError
from gateway.config.shipped import FOLDER

EXAMPLES = FOLDER / "examples"
LINE = '[[line]]\nname = "bay1"\nport = "/dev/ttyUSB0"\n'


def device(name="bar", model="SIB5S-C", address=1, more=""):
    return f'[[line.device]]\nname = "{name}"\nmodel = "{model}"\naddress = {address}\n{more}\n'


SITE = "[modbus]\n" + LINE + device()


class Files:
    def __init__(self, folder):
        self.folder = folder

    def write(self, content, name="site.toml"):
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def site(self, content):
        return load_site(self.write(content)).site

    def warnings(self, content):
        return load_site(self.write(content)).warnings

    def errors(self, content):
        with pytest.raises(ConfigError) as caught:
            self.site(content)
        return [each for each in caught.value.problems if each.severity == "error"]

    def mapped(self, mapping, model="SIB5S-C", more=""):
        """Writes a mapping, and gives the text of a site that uses it."""
        self.write(mapping, "map.toml")
        return "[modbus]\n" + LINE + device(model=model, more=f'mapping = "map.toml"\n{more}')

    def mapping(self, mapping, model="SIB5S-C", more=""):
        return self.site(self.mapped(mapping, model, more)).devices[0].mapping


def marked_line(content):
    """The number of the line that ends in `# <-`."""
    (number,) = [n for n, line in enumerate(content.split("\n"), 1) if line.endswith("# <-")]
    return number


def assert_one(problems, content, words):
    """There is one problem, on the marked line, and it holds all the words."""
    assert len(problems) == 1, "\n".join(map(str, problems))
    assert problems[0].line == marked_line(content), problems[0]
    for word in words:
        assert word in f"{problems[0].cause}. {problems[0].fix}"


def invoke(module, *arguments):
    """Run a subcommand in this process."""
    return CliRunner().invoke(module.command, list(map(str, arguments)), catch_exceptions=False)
