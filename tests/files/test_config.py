import pytest

from torchcf import InputError, Scenario
from torchcf.files.config import find_scenario

TEXT = "# réglages\npreset: strong-irs\nnoise: 1e-9\npower: -10 dBm\nusers: 3\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (path := tmp_path / "s.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert find_scenario(path) == Scenario.preset("strong-irs", noise=1e-9, power=1e-4, users=3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("userz: 3", "did you mean 'users'"),
        ("users: 3\nusers: 4", "line 2: 'users' appears twice"),
        ("users: [3", "line 1"),
        ("- 3", "no settings"),
        ("users: !!python/name:os.getcwd", "constructor"),
    ],
)
def test_a_bad_config_names_the_cause(tmp_path, text, message):
    (path := tmp_path / "s.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        find_scenario(path)
